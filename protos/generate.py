"""Generate the Python for the protos, or with --check, fail if it is out of date."""

import argparse
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

PROTOS = Path(__file__).resolve().parent
ROOT = PROTOS.parent
GENERATED = "rjcache/*/*_pb2*.py*"


def read_generated(root: Path) -> dict[Path, bytes]:
    return {path.relative_to(root): path.read_bytes() for path in root.glob(GENERATED)}


def generate(python: str) -> dict[Path, bytes]:
    scripts = Path(sysconfig.get_path("scripts"))
    with tempfile.TemporaryDirectory() as output:
        messages = [
            f"--plugin=protoc-gen-mypy={scripts / 'protoc-gen-mypy'}",
            f"--python_out={output}",
            f"--mypy_out=quiet:{output}",
        ]
        services = [
            f"--plugin=protoc-gen-mypy_grpc={scripts / 'protoc-gen-mypy_grpc'}",
            f"--grpc_python_out={output}",
            f"--mypy_grpc_out=quiet:{output}",
        ]
        for folder, options in (("v1", messages + services), ("_net", messages)):
            files = sorted(Path(PROTOS, "rjcache", folder).glob("*.proto"))
            command = [python, "-m", "grpc_tools.protoc", f"--proto_path={PROTOS}", *options]
            if subprocess.run([*command, *files], check=False).returncode:
                sys.exit("protoc failed")
        return read_generated(Path(output))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    # Generated code refuses to load under an older protobuf or grpcio than made it.
    parser.add_argument("python", help="one that has the oldest grpcio-tools that is supported")
    parser.add_argument("--check", action="store_true", help="compare, and write nothing")
    arguments = parser.parse_args()
    wanted, present = generate(arguments.python), read_generated(ROOT)
    stale = sorted(path for path in wanted | present if wanted.get(path) != present.get(path))
    if arguments.check and stale:
        sys.exit(f"Out of date: {', '.join(map(str, stale))}. Run `make protos`.")
    for path in stale:
        if path in wanted:
            (ROOT / path).write_bytes(wanted[path])
        else:
            (ROOT / path).unlink()


if __name__ == "__main__":
    main()
