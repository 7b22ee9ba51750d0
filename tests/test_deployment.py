"""What can be checked without systemd running, and without a Docker engine."""

import json
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest
import typer
import yaml

from osu_daemon.cli import _app
from osu_sim import _cli
from tests.support import ROOT, run

DOCKERFILE = (ROOT / "docker/Dockerfile").read_text().replace("\\\n", " ")
UNIT = (ROOT / "config/osu-daemon@.service").read_text()


def parse(words):
    """Have the command's own parser check its arguments."""
    group = typer.main.get_command({"osu": _app.app, "osu-sim": _cli.app}[Path(words[0]).name])
    return group.commands[words[1]].make_context(words[1], list(words[2:])).params


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd-analyze")
def test_the_unit_verifies(tmp_path):
    unit = tmp_path / "osu-daemon@lab.service"
    unit.write_text(UNIT.replace("/opt/osu-daemon/bin", str(Path(sys.executable).parent)))
    done = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert parse(re.search(r"ExecStart=(.*)", UNIT)[1].split())["data_dir"]


def test_the_compose_file_runs_real_commands_and_opens_only_loopback():
    services = yaml.safe_load((ROOT / "docker/compose.yaml").read_text())["services"]
    owner = services.pop("network")
    assert set(services) == {"daemon", "simulator", "viewer"}
    assert all(port.startswith("127.0.0.1:") for port in owner["ports"])
    for service in services.values():
        # Were it the daemon's, a restart would leave the others in a namespace that is gone.
        assert (service["network_mode"], service.get("ports")) == ("service:network", None)
        words = service["command"]
        for line in words[2].split("&&") if words[0] == "sh" else [shlex.join(words)]:
            assert parse(shlex.split(line))


def test_the_scheduled_task_has_normal_priority_a_log_and_no_time_limit():
    task = ElementTree.parse(ROOT / "config/osu-daemon-task.xml")
    assert task.findtext(".//{*}Priority") in ("4", "5", "6")
    assert task.findtext(".//{*}ExecutionTimeLimit") == "PT0S"
    assert parse(["osu", *task.findtext(".//{*}Arguments").split()])["log_file"]


def test_the_image_copies_what_exists_and_its_commands_run(tmp_path):
    for sources in re.findall(r"^COPY (.*) \S+$", DOCKERFILE, re.M):
        assert all((ROOT / source).exists() for source in sources.split())
    as_user = DOCKERFILE.split("\nUSER 10001\n")[1]
    for line in re.search(r"^RUN (.*)", as_user, re.M)[1].split("&&")[:-1]:
        run(*line.replace("/cache", tmp_path.as_posix()).split())
    for words in re.findall(r"CMD (\[.*\])", as_user):
        assert parse(json.loads(words))
