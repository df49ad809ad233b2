"""One reader per publisher, and one for the plain table."""

from hivjax.data.readers import aidsinfo, dhs, naomi, owid, unaids, who, world_bank

LAYOUTS = tuple(reader.LAYOUT for reader in (world_bank, owid, who, dhs, naomi, unaids, aidsinfo))
"""The publishers' layouts, in the order in which they are tried."""
