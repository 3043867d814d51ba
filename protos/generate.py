"""Write the typed Python stubs into testbed/v1, or with --check fail if those are stale."""

import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

PROTOS = Path(__file__).resolve().parent
STUBS = PROTOS.parent / "testbed" / "v1"


def generate() -> dict[str, str]:
    """Each stub's file name and text."""
    plugins = Path(sysconfig.get_path("scripts"))
    with tempfile.TemporaryDirectory() as out:
        for proto in sorted(PROTOS.rglob("*.proto")):
            kinds = ["python", "mypy"]
            if "\nservice " in proto.read_text(encoding="utf-8"):
                kinds += ["grpc_python", "mypy_grpc"]
            command = [sys.executable, "-m", "grpc_tools.protoc", f"-I{PROTOS}", str(proto)]
            command += [f"--plugin={plugins / f'protoc-gen-{kind}'}" for kind in ("mypy", "mypy_grpc")]
            command += [f"--{kind}_out={'quiet:' * kind.startswith('mypy')}{out}" for kind in kinds]
            subprocess.run(command, check=True)
        return {stub.name: stub.read_text(encoding="utf-8") for stub in Path(out).rglob("*_pb2*")}


def main() -> None:
    fresh = generate()
    shipped = {stub.name: stub.read_text(encoding="utf-8") for stub in STUBS.glob("*_pb2*")}
    if "--check" in sys.argv:
        sys.exit(0 if fresh == shipped else "The stubs in testbed/v1 are stale. Run `make stubs`.")
    for name in shipped.keys() - fresh.keys():
        (STUBS / name).unlink()
    for name, text in fresh.items():
        (STUBS / name).write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main()
