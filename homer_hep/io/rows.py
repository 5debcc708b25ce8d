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
# These are added to the stage of an early break, and from format 4 on to that of an unseen one.
EARLY_BIT, UNSEEN_BIT = 4, 8
# A break is unseen if the hadron before it, from its end of the string, lies beyond this |η|. The plugin has it too.
SEEN_ETA = 4.0
DECAYED_ROW = Struct("<ffffi??")
FINAL_TWO_ROW = Struct("<fff?iiiiii?ffb")
PRODUCT_ROW = Struct("<ii?iiff")
ROWS = (EVENT_ROW, PARTICLE_ROW, BREAK_ROW, DECAYED_ROW, FINAL_TWO_ROW, PRODUCT_ROW)
