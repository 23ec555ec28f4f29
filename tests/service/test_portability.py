"""The library, the clients and the command line, in a Python stripped of what Windows lacks."""

import subprocess
import sys

from harness.processes import build_environment

PROGRAM = """
import asyncio, mmap, os, signal, subprocess, sys, warnings
for name in "fcntl resource pwd grp termios".split():
    sys.modules[name] = None
for name in "fork nice sched_getaffinity sysconf killpg getuid geteuid statvfs".split():
    vars(os).pop(name, None)
for name in "SIGKILL SIGHUP SIGUSR1 SIGUSR2 SIGALRM pthread_sigmask".split():
    delattr(signal, name)
os.process_cpu_count = os.cpu_count
del mmap.PROT_READ, mmap.MAP_SHARED
warnings.filterwarnings("error", category=EncodingWarning, module="sidefill")

import sidefill
from sidefill.native import loader
from sidefill_cli.main import main
loader.find_instruction_set = lambda: None  # the extension does not compile on Windows
url = sys.argv[1]
open("y.csv", "wb").write("id,a,b\\nσ,1,2\\ns,2,\\nt,4,5\\n".encode())
open("x.csv", "wb").write("id,σ\\nσ,u\\ns,v\\nt,u\\n".encode())
for fit in (sidefill.fit, sidefill.Client(url).fit):
    fit("y.csv", model="bilinear", draws=20).save("fit.npz")
asyncio.run(sidefill.AsyncClient(url).fit("y.csv", draws=20)).write_report("report.html")
sidefill.Result.load("fit.npz").completed()
sys.argv[1:] = "fit y.csv --x x.csv --model bilinear --draws 20".split()
main()
"""


def test_fit_works_without_unix_modules_or_utf8_locale(service, tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM, "utf-8")
    command = [sys.executable, "-X", "warn_default_encoding", "program.py", service.url]
    env = build_environment() | {"PYTHONIOENCODING": "cp1252"}
    process = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True)
    assert process.returncode == 0, process.stderr.decode("cp1252")
    assert rb"\u03c3" in process.stdout and b"Wrote to" in process.stdout
