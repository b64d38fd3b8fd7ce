#pragma once

// What parameters and results share about times.

#include <chrono>
#include <limits>

namespace troth::detail {

/// Throws IllegalState.
[[noreturn]] void refuse_time(bool is_out_of_range);

/// A duration_cast that refuses to change the value.
template <class To, class Count, class Period>
[[nodiscard]] To exactly(std::chrono::duration<Count, Period> from) {
  const long double wide = std::chrono::duration<long double, typename To::period>{from}.count();
  using Limits = std::numeric_limits<typename To::rep>;
  const bool fits =
      wide >= static_cast<long double>(Limits::lowest()) && wide <= static_cast<long double>(Limits::max());
  if (!fits) refuse_time(true);
  const To to = std::chrono::duration_cast<To>(from);
  if (!std::chrono::treat_as_floating_point_v<typename To::rep> && to != from) refuse_time(false);
  return to;
}

}  // namespace troth::detail
