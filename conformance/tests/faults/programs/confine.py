"""Runs a command as an ordinary user, with one system call denied as a container would deny it."""

import ctypes
import errno
import os
import struct
import sys

NUMBERS = {"pidfd_getfd": 438, "seccomp": 317 if os.uname().machine == "x86_64" else 277}
NOBODY = 65534
SET_NO_NEW_PRIVS, SET_SECCOMP, MODE_FILTER = 38, 22, 2
LOAD_NUMBER, JUMP_IF_EQUAL, RETURN = 0x20, 0x15, 0x06
FAIL, ALLOW = 0x0005_0000, 0x7FFF_0000

denied, *command = sys.argv[1:]
instructions = [
    (LOAD_NUMBER, 0, 0, 0),
    (JUMP_IF_EQUAL, 0, 1, NUMBERS[denied]),
    (RETURN, 0, 0, FAIL | errno.EPERM),
    (RETURN, 0, 0, ALLOW),
]
code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *it) for it in instructions))
program = struct.pack("HP", len(instructions), ctypes.addressof(code))
prctl, word = ctypes.CDLL(None).prctl, ctypes.c_ulong
assert prctl(SET_NO_NEW_PRIVS, word(1), word(0), word(0), word(0)) == 0
assert prctl(SET_SECCOMP, word(MODE_FILTER), program) == 0
if os.getuid() == 0:
    os.setgroups([])
    os.setgid(NOBODY)
    os.setuid(NOBODY)
os.execv(command[0], command)
