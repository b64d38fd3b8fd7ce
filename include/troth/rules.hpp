#pragma once

// Which endings of a body roll its scope back.

#include <concepts>
#include <string>
#include <system_error>
#include <typeinfo>
#include <utility>

namespace troth {

/// Says whether an exception of a type, or of one derived from it, rolls back. The rule that is closest
/// to the thrown type in its inheritance chain wins. A tie rolls back, and so does having no rule.
struct Rule {
  const std::type_info* type = nullptr;
  std::string type_name{};  ///< If there is no `type`: "shop::Declined", or "Declined" in any namespace.
  bool rolls_back = true;
};

template <class Exception>
[[nodiscard]] Rule rollback_for() {
  return {.type = &typeid(Exception)};
}
template <class Exception>
[[nodiscard]] Rule no_rollback_for() {
  return {.type = &typeid(Exception), .rolls_back = false};
}
[[nodiscard]] inline Rule rollback_for(std::string type_name) { return {.type_name = std::move(type_name)}; }
[[nodiscard]] inline Rule no_rollback_for(std::string type_name) {
  return {.type_name = std::move(type_name), .rolls_back = false};
}

/// A body that returns a failure rolls back, and `run` returns that failure. This trait knows error codes
/// (std and Boost), and types that have `has_value()` and `error()`, such as std::expected and
/// boost::system::result. An empty std::optional and `false` are no failures. Specialize it for your type.
template <class Result>
struct FailureTrait {
  [[nodiscard]] static bool is_failure([[maybe_unused]] const Result& result) {
    if constexpr (requires { result.has_value(), result.error(); }) {
      return !result.has_value();
    } else if constexpr (requires { result.category(), result.value(), static_cast<bool>(result); }) {
      return static_cast<bool>(result);
    } else if constexpr (std::same_as<Result, std::errc>) {
      return result != std::errc{};
    } else {
      return false;
    }
  }
};

}  // namespace troth
