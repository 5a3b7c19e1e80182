"""The public names."""

from . import blocking as blocking
from .base.errors import BackendError as BackendError
from .base.errors import BusyError as BusyError
from .base.errors import FtcoreError as FtcoreError
from .base.errors import InputError as InputError
from .base.errors import LinkError as LinkError
from .base.errors import TrackerError as TrackerError
from .base.section import Section as Section
from .base.setpoints import Dispersion as Dispersion
from .base.setpoints import Waveform as Waveform
from .base.state import State as State
from .calibration import Calibration as Calibration
from .control.controller import Controller as Controller
from .control.settings import ControlSettings as ControlSettings
from .events import Event as Event
from .hookspecs import Factory as Factory
from .hookspecs import hookimpl as hookimpl
from .local.tracker import FringeTracker as FringeTracker
from .nodes.client.tracker import connect as connect
from .recording.reading import read_telemetry as read_telemetry
from .recording.recording import Recording as Recording
from .runtime.exposure import Exposure as Exposure
from .runtime.tracker import Tracker as Tracker
from .settings import Settings as Settings
from .telemetry.block import Telemetry as Telemetry
from .telemetry.status import Status as Status
