"""Small .nl files for the tests, and their binary encoding."""

import struct

# Every kind of segment. With d = 2 a + b², and a, b, c, y, z as the five variables:
#   max d + 3 z   s.t.   1 <= a d + c <= 30.5,   d - y >= -4,   7 + c + 12 z = 31
# b is an integer, y a binary and z an integer.
EVERY_SEGMENT = """\
g3 1 1 0
 5 3 1 1 1
 2 1
 0 0
 2 2 2
 0 0 0 1
 1 1 1 0 0
 8 3
 0 0
 1 0 0 0 0
S0 1 priority
1 5
S5 1 scale
0 0.25
V5 1 0
0 2.0
o5
v1
s2
C0
o2
v0
v5
C1
v5
C2
l7
O0 1
v5
d1
0 1.5
x2
0 0.5
4 2.0
r
0 1.0 30.5
2 -4.0
4 31.0
b
1 4.0
0 -2.0 3.0
3
0 0.0 1.0
2 0.0
k4
2
4
6
7
J0 3
0 0.0
1 0.0
2 1.0
J1 3
0 0.0
1 0.0
3 -1.0
J2 2
2 1.0
4 12.0
G0 3
0 0.0
1 0.0
4 3.00
"""

# As SCIP lays a file out: no k segment, and J segments for the linear rows alone.
#   max a + 3 z + 5   s.t.   a b + 2 a <= 30.5,   b² >= 1,   a + 12 z <= 31
WITHOUT_NONLINEAR_TERMS = """\
g3 1 1 0
 3 3 1 0 0
 2 0
 0 0
 2 2 0
 0 0 0 1
 0 1 0 1 0
 5 2
 0 0
 0 0 0 0 0
b
0 -1.0 4.0
0 -2.0 3.0
0 0.0 7.0
r
1 30.5
2 1.0
1 31.0
C0
o0
o2
v0
v1
o2
n2.0
v0
C1
o77
v1
C2
n0.0
O0 1
n5.0
J2 2
0 1.0
2 12.0
G0 2
0 1.0
2 3.0
"""


def objective_only(expression, n=2):
    """A file that minimises an expression, given as its records with spaces between."""
    header = f"g3 1 1 0\n {n} 0 1 0 0\n 0 1\n 0 0\n 0 {n} 0\n 0 0 0 1\n 0 0 0 0 0\n 0 0\n 0 0\n"
    return header + " 0 0 0 0 0\nO0 0\n" + "\n".join(expression.split()) + "\nb\n" + "3\n" * n


def to_binary(text, byte_order="<"):
    """The binary form of a text file whose real numbers all have a decimal point."""
    lines = text.splitlines()
    lines[5] = f" 0 0 {'<>'.index(byte_order) + 1} 1"
    data = ("b" + "\n".join(lines[:10])[1:] + "\n").encode()
    in_bounds = False
    for line in lines[10:]:
        letter = line[0] if line[0].isalpha() or in_bounds else ""
        in_bounds = letter in "rb" if letter.isalpha() else in_bounds
        data += letter.encode()
        for word in line[len(letter) :].split():
            if word.isalpha():
                data += struct.pack(byte_order + "i", len(word)) + word.encode()
            elif "." in word:
                data += struct.pack(byte_order + "d", float(word))
            else:
                data += struct.pack(byte_order + ("h" if letter == "s" else "i"), int(word))
    return data
