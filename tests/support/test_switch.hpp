#pragma once

// A durable XA resource manager, built as a shared library. It refuses calls that break the protocol.
//
// The open string is a folder, and anything after a semicolon is ignored. In the folder:
//   active/, prepared/, committed/   one file for each branch, with its keys
//   heuristic/                       one file for each branch that is not forgotten yet, with its code
//   script-ENTRY                     codes that the next calls of that entry return, one on each line
//   hang-ENTRY                       the next call renames this to hanging-ENTRY, and waits until that is
//   removed full                             while it exists, xa_open fails unlisted while it exists,
//   xa_recover lists nothing calls                            a line for each call: the entry, and its flags
//   in hexadecimal

#include <troth/xa_switch.hpp>

extern "C" {
extern const xa_switch_t test_switch;

/// Adds a key to the branch that this thread is associated with. Returns false if there is none.
bool test_switch_put(int key);
}
