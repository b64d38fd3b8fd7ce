#pragma once

#include <string>
#include <typeinfo>
#include <vector>

namespace troth::detail {

struct Ancestor {
  const std::type_info* type;
  int distance;
};

/// The type itself at distance 0, and then all of its base classes, nearest first.
[[nodiscard]] std::vector<Ancestor> ancestry(const std::type_info& type);

/// Such as "shop::Declined".
[[nodiscard]] std::string type_name(const std::type_info& type);

}  // namespace troth::detail
