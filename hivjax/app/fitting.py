"""A study, run in a process of its own so that it can be cancelled at any moment."""

import json
import subprocess
import sys
import threading
import warnings
from pathlib import Path
from typing import Any

import hivjax
from hivjax import _runtime
from hivjax.core.backend.devices import platform, work_on

_WORK = f"import sys; from {__name__} import work; work(*sys.argv[1:])"
_CRASHED = "The fit stopped unexpectedly, perhaps for want of memory. Fit again to go on."


class Fit:
    """Its attributes follow the process. Whatever stages it finishes stay in `out`."""

    def __init__(self, title: str, study: Path, out: Path, method: str) -> None:
        self.title = title
        self.out = out
        self.task = "Starting"
        self.done = 0.0
        self.error = ""
        self.is_running = True
        # Without -P, a file in the working folder could stand in for a module.
        command = [sys.executable, "-P", "-c", _WORK, str(study), str(out), method, platform()]
        self._process = subprocess.Popen(command, stdout=subprocess.PIPE, text=True)
        self._reader = threading.Thread(target=self._follow, daemon=True)
        self._reader.start()

    def cancel(self) -> None:
        if self.is_running:
            self.error = "Cancelled. Fitting it again goes on from the stages that were finished."
            self._process.kill()
            self._reader.join()

    def _follow(self) -> None:
        with self._process as process:
            for line in process.stdout or ():
                if line.startswith("{"):
                    vars(self).update(json.loads(line))
        if process.returncode and not self.error:
            self.error = _CRASHED
        self.is_running = False


def _say(**news: object) -> None:
    """Once the app has gone this fails, which ends the process."""
    print(json.dumps(news), flush=True)


def work(study: str, out: str, method: Any, device: str) -> None:
    _runtime.cache_compiled_code()
    work_on(device)
    warnings.simplefilter("ignore", hivjax.HivjaxWarning)  # The run folder keeps them.
    try:
        hivjax.run_study(
            study, out, method=method, progress=lambda task, done: _say(task=task, done=done)
        )
    except (hivjax.HivjaxError, OSError) as error:
        _say(error=str(error))
    except KeyboardInterrupt:
        sys.exit(130)
