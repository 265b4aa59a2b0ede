import errno
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from mtjax.io._atomic import atomic_write


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="there is no full device")
def test_a_failed_write_names_its_file_and_cause():
    with pytest.raises(OSError, match="write /dev/full: No space"), atomic_write("/dev/full") as f:
        f.write(b"x")


def test_a_full_disk_harms_nothing(tmp_path):
    (path := tmp_path / ("x" * 250)).write_text("old")
    with pytest.raises(OSError, match="xxx: No space"), atomic_write(path):
        raise OSError(errno.ENOSPC, "No space")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def test_sigterm_leaves_no_draft(tmp_path):
    code = (
        "import signal, sys; from mtjax.io._atomic import atomic_write\n"
        "with atomic_write(sys.argv[1]): signal.raise_signal(signal.SIGTERM)"
    )
    done = subprocess.run([sys.executable, "-c", code, tmp_path / "out"])
    assert (done.returncode, list(tmp_path.iterdir())) == (-signal.SIGTERM, [])
