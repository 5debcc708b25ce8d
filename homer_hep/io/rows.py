"""The rows of a recording, which the plugin and the Python hooks both write. It loads no NumPy, to start quickly.

A block of no events ends the file. Format 2 has only the first four kinds of row, and no stage in a break's.
"""

from struct import Struct

MARK = b"HOMERREC"
# The mark, the format, and the length of the JSON that follows.
HEAD = Struct("<8sII")
# A block starts with its number of rows of each kind. The rows follow, kind after kind.
COUNTS = Struct("<6I")
EVENT_ROW = Struct("<IQdi5i")
PARTICLE_ROW = Struct("<ffffii")
BREAK_ROW = Struct("<ffff?fffiiii?ffb")
# This is added to the stage of an early break.
EARLY_BIT = 4
DECAYED_ROW = Struct("<ffffi??")
FINAL_TWO_ROW = Struct("<fff?iiiiii?ffb")
PRODUCT_ROW = Struct("<ii?iiff")
ROWS = (EVENT_ROW, PARTICLE_ROW, BREAK_ROW, DECAYED_ROW, FINAL_TWO_ROW, PRODUCT_ROW)
