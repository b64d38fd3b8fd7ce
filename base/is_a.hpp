#pragma once

#include <exception>

namespace troth::detail {

template <class Kind>
[[nodiscard]] bool is_a(const std::exception_ptr& error) {
  try {
    if (error) std::rethrow_exception(error);
    return false;
  } catch (const Kind&) {
    return true;
  } catch (...) {
    return false;
  }
}

}  // namespace troth::detail
