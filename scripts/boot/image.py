"""Builds the two disks, outside the emulator: a Debian system, and a crate of what is to be installed on it."""

import hashlib
import os
import re
import shlex
import shutil
import ssl
import subprocess
import tomllib
from pathlib import Path

from edge.kernels import native

ROOT = Path(__file__).parents[2]
MANUAL = (ROOT / "docs/deploy.md").read_text()
COMMANDS = {
    *re.findall(r"`(sudo [^`]*)`", MANUAL),
    *(
        line.partition("#")[0].strip()
        for block in re.findall(r"```sh\n(.*?)```", MANUAL, re.S)
        for line in block.splitlines()
    ),
}
FIRST_RELEASE = "965fb38"
BROKER_NAME, BROKER_ADDRESS = "broker.plant.example", "10.0.2.100"

_BASE = "systemd,systemd-sysv,udev,dbus,sudo,iproute2,procps,ca-certificates,kmod"
_FILES = {
    "etc/hostname": "pi-07\n",
    "etc/hosts": f"127.0.0.1 localhost pi-07\n{BROKER_ADDRESS} {BROKER_NAME}\n",
    "etc/fstab": "/dev/vda / ext4 noatime 0 0\n",
    "etc/sudoers.d/pi": 'pi ALL=(ALL) NOPASSWD: ALL\nDefaults env_keep += "KERNELS PYTHON PIP_*"\n',
    "etc/systemd/system/keyboard.service": """\
[Unit]
DefaultDependencies=no
After=systemd-remount-fs.service
[Service]
ExecStart=/usr/local/bin/keyboard
""",
    # Runs each line from the second serial port, and answers with its exit code and its output.
    "usr/local/bin/keyboard": """\
#!/bin/bash
modprobe virtio_net && ip address add 10.0.2.15/24 dev eth0 && ip link set eth0 up
mount -o ro /dev/vdb /srv
exec </dev/ttyS1 >/dev/ttyS1
stty raw -echo
echo ready
while read -r line; do
  base64 -d <<<"$line" >/run/typed
  bash -e /run/typed </dev/null >/run/shown 2>&1
  echo "$? $(base64 -w0 /run/shown)"
done
""",
    # Unpacking the dependencies would take the emulator half an hour, so each new venv has them already.
    "usr/local/bin/stocked-python": """\
#!/bin/bash -e
[[ $1 == -m && $2 == venv ]] || exec python3 "$@"
python3 -m venv --without-pip "$3"
cp -al /opt/stock/lib "$3"
sed "1s|/opt/stock|$3|" /opt/stock/bin/pip >"$3/bin/pip"
chmod +x "$3/bin/pip"
""",
}
# Nothing here needs them, and each costs seconds of every boot.
_MASKED = """getty.target serial-getty@ttyS0.service apt-daily.timer apt-daily-upgrade.timer dpkg-db-backup.timer
e2scrub_all.timer e2scrub_reap.service fstrim.timer ldconfig.service systemd-journal-catalog-update.service
systemd-logind.service modprobe@drm.service modprobe@efi_pstore.service modprobe@fuse.service
modprobe@configfs.service dev-hugepages.mount sys-kernel-debug.mount sys-kernel-tracing.mount"""


def quoted(command):
    assert command in COMMANDS, f"docs/deploy.md no longer says: {command}"
    return command


def run(*words, **options):
    return subprocess.run(words, check=True, **options)


def inside(system, commands):
    """In a chroot, whose mounts end with it."""
    mounts = 'mount -t proc proc "$0/proc" && mount --rbind /dev "$0/dev" && exec chroot "$0" bash -ec "$1"'
    path = "/usr/sbin:/usr/bin"
    environment = {"PATH": path, "HOME": "/root", "LANG": "C.UTF-8", "DEBIAN_FRONTEND": "noninteractive"}
    environment |= {name: value for name, value in os.environ.items() if name.lower().endswith("_proxy")}
    run("unshare", "--mount", "sh", "-c", mounts, system, commands, env=environment)


def once(stamp, step, *arguments):
    if not stamp.exists():
        print(f"making {stamp.stem}", flush=True)
        step(*arguments)
        stamp.touch()


def system_disk(folder):
    system = folder / "system"
    for step in (_bootstrap, _packages, _dependencies, _pack):
        once(folder / f"{step.__name__.strip('_')}.done", step, system)


def _bootstrap(system):
    targets = ["apt-get", "indextargets", "--format", "$(REPO_URI)", "Created-By: Packages"]
    uris = subprocess.check_output(targets, text=True).split()
    mirror = next(uri for uri in uris if uri.rstrip("/").endswith("/debian"))
    shutil.rmtree(system, ignore_errors=True)
    run("debootstrap", "--variant=minbase", f"--include={_BASE}", "trixie", system, mirror)


def _packages(system):
    shutil.copy("/etc/hosts", system / "etc/hosts")
    wanted = re.search(r"^sudo apt install ([^#\n]*)", MANUAL, re.M)[1]
    inside(
        system,
        f"""
        apt-get update -qq
        install='apt-get install -y -qq --no-install-recommends -o Dpkg::Options::=--force-unsafe-io'
        $install {wanted} tiny-initramfs-core
        cd /tmp
        apt-get download $(apt-cache depends linux-image-amd64 | awk '/Depends/ {{print $2}}')
        dpkg-deb -x linux-image*.deb kernel
        cp -a kernel/boot kernel/usr /
        version=$(ls /usr/lib/modules)
        depmod $version
        mktirfs -o /boot/initrd -m no -M no --include-modules=virtio_pci,virtio_blk,crc32c_generic,ext4 $version
        rm -r kernel *.deb
        apt-get clean
        useradd --create-home --groups adm pi
        """,
    )


def _dependencies(system):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    wanted = [*project["dependencies"], *extras["train"], *extras["watch"], *extras["xlsx"]]
    shutil.copy(ssl.get_default_verify_paths().cafile, system / "root/trusted.pem")
    pip = "/opt/stock/bin/pip install --quiet --no-cache-dir --cert /root/trusted.pem"
    inside(system, f"python3 -m venv /opt/stock; {pip} {shlex.join(wanted)}")


def _pack(system):
    for name, text in _FILES.items():
        (system / name).write_text(text)
        (system / name).chmod(0o755 if text.startswith("#!") else 0o644)
    inside(system, f"systemctl add-wants sysinit.target keyboard; systemctl mask {' '.join(_MASKED.split())}")
    _make_disk(system, system.with_suffix(".img"), "4G")


def _make_disk(folder, disk, size):
    disk.unlink(missing_ok=True)
    run("mke2fs", "-q", "-t", "ext4", "-E", "lazy_itable_init=0", "-d", folder, disk, size)


def crate_disk(folder, plant):
    """This tree and the first release, each with its kernels and the files in `plant`."""
    system = folder / "system"
    crate = system / "srv"
    shutil.rmtree(crate)
    new, old = crate / "new", crate / "old"
    for name in ("edge", "firmware_bridge", "systemd", "configs"):
        shutil.copytree(ROOT / name, new / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, new)
    old.mkdir()
    run("tar", "-xC", old, input=subprocess.check_output(["git", "-C", ROOT, "archive", FIRST_RELEASE]))

    edge = "/opt/stock/bin/python -m edge"
    kept = f"root/{hashlib.sha256(native.sources()).hexdigest()[:16]}.kernels"
    if not (system / kept).exists():
        build = quoted("edge compile --to pi.kernels").replace("edge", edge, 1)
        inside(system, f"cd /srv/new; {build}; mv pi.kernels /{kept}")
    shutil.copy(system / kept, new / "pi.kernels")
    build = f"cd /srv/old; NUMBA_CPU_NAME=x86-64 CACHE_DIRECTORY=/root/first {edge} compile"
    once(folder / "first-kernels.done", inside, system, build)
    shutil.copy(next(system.glob("root/first/*/*.so")), old)
    for release in (new, old):
        shutil.copytree(plant, release, dirs_exist_ok=True)
    _make_disk(crate, folder / "crate.img", "128M")
