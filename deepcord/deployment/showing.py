"""Keeps a running collector's result folder and its Rerun stream up to date."""

import sys
from pathlib import Path

from deepcord.errors import InputError
from deepcord.io.results_folder import check_results_folder
from deepcord.robot import Robot
from deepcord.robot.collecting.viewer import import_rerun

# In seconds.
_SAVING_PERIOD, _STREAMING_PERIOD = 60.0, 2.0


class Showing:
    """`rerun` is a viewer's URL, or the name of an .rrd file. Either output may be None."""

    def __init__(self, folder: Path | None, rerun: str | None) -> None:
        self._folder, self._recording = folder, None
        self._saving_due, self._streaming_due = _SAVING_PERIOD, 0.0
        self._streamed = b""
        if folder is not None:
            check_results_folder(folder)
        if rerun is not None:
            self._recording = import_rerun().RecordingStream("deepcord")
            try:
                (self._recording.save if rerun.endswith(".rrd") else self._recording.connect_grpc)(
                    rerun
                )
            except RuntimeError as error:
                raise InputError(f"Rerun cannot open {rerun}: {error}") from None

    def tend(self, robot: Robot, now: float) -> None:
        if now >= self._streaming_due:
            self._streaming_due = now + _STREAMING_PERIOD
            self._stream(robot)
        if now >= self._saving_due:
            self._saving_due = now + _SAVING_PERIOD
            try:
                self._save(robot)
            except (InputError, OSError) as error:
                # The team still needs this robot.
                print(f"deepcord: warning: {error}", file=sys.stderr)

    def close(self, robot: Robot) -> None:
        self._stream(robot)
        if self._recording is not None:
            self._recording.disconnect()
        self._save(robot)

    def _stream(self, robot: Robot) -> None:
        if self._recording is not None and self._streamed != (
            now := robot.team_poses.numpy().tobytes()
        ):
            self._streamed = now
            robot.log_to_rerun(self._recording)

    def _save(self, robot: Robot) -> None:
        if self._folder is not None and len(robot.team_keys):
            robot.save(self._folder)
