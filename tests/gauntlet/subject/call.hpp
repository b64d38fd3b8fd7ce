#pragma once

#include <troth/scope.hpp>

#include <exception>
#include <string>

namespace gauntlet {

/// One call of `run`. It reports each attempt, and what the caller was told in the end.
class Call {
 public:
  explicit Call(const troth::Options& options)
      : name_(options.name), has_transaction_(options.propagation != troth::Propagation::not_supported) {}

  void body_began(const troth::Scope& scope);
  void body_returned() { has_body_returned_ = true; }
  /// The error is null if `run` returned.
  void ended(const std::exception_ptr& error) const;

 private:
  [[nodiscard]] const char* meaning_of(const std::exception_ptr& error) const;

  std::string name_;
  bool has_transaction_;
  bool has_body_returned_ = false;
};

}  // namespace gauntlet
