"""From the bytes of a text file, a workbook or an archive to its cells."""
