#pragma once

#include <troth/xid.hpp>

namespace troth::detail {

/// An Xid in X/Open's three parts. The two texts together are the Xid's own, so it can be recognised even
/// where their lengths are lost.
struct OpenXid {
  static constexpr long format = 0x74726f74;  ///< "trot" in ASCII.

  explicit OpenXid(const Xid& xid) : global(to_string(Xid{xid.transaction, ""})), branch(xid.branch) {}

  std::string global;
  std::string branch;
};

}  // namespace troth::detail
