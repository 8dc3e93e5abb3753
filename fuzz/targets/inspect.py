"""What `x400milter inspect` does with a file. It reports faults, and raises nothing."""

import msgspec

from fuzz.targets import ber, mule, to_mail
from x400milter.inspection.files import Inspection

IS_BER = True


def seeds():
    return [*ber.seeds(), *mule.seeds(), *to_mail.seeds()]


def check(data):
    inspection = Inspection()
    tree = inspection.file(data)
    assert list(tree.lines())
    msgspec.json.encode({"tree": tree, "faults": inspection.faults})
