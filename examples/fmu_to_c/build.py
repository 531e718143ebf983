"""Compile an FMU from one C file and its description. With a modelling tool you need none of this."""

import subprocess
import tempfile
import zipfile
from pathlib import Path

import fmpy
from fmpy.fmi2 import FMU2Slave
from fmpy.fmi3 import FMU3Slave

HERE = Path(__file__).parent


def build(fmu, source=HERE / "tank.c", description=HERE / "tank.xml"):
    facts = fmpy.read_model_description(str(description))
    third = facts.fmiVersion != "2.0"
    # An FMU must have every function of the standard. Those that the source leaves out report an error.
    functions = [name for name in dir(FMU3Slave if third else FMU2Slave) if name.startswith("fmi")]
    others = "".join(f"__attribute__((weak)) int {name}(void) {{ return 3; }}\n" for name in functions)
    with tempfile.TemporaryDirectory() as folder, zipfile.ZipFile(fmu, "w") as archive:
        binary = Path(folder, facts.coSimulation.modelIdentifier + fmpy.sharedLibraryExtension)
        command = ["cc", "-shared", "-fPIC", "-o", binary, source, "-xc", "-", "-lm"]
        subprocess.run(command, input=others, text=True, check=True)
        archive.write(binary, f"binaries/{fmpy.platform_tuple if third else fmpy.platform}/{binary.name}")
        archive.write(description, "modelDescription.xml")
    return fmu
