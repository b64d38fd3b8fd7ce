#pragma once

#include <troth/errors.hpp>

#include <exception>
#include <utility>

namespace troth::sql {

/// What is known of a step that must be durable, such as a prepare or a commit.
///
/// Done and refused both need the server's proof, and all else is unknown. Each adapter makes these in one
/// place, from the whole conversation.
class [[nodiscard]] StepResult {
 public:
  /// It has happened, and neither a crash nor a failover to a synchronous standby undoes it.
  static StepResult done() { return {Kind::done, nullptr}; }
  /// It has not happened, and never will.
  static StepResult refused(std::exception_ptr why) { return {Kind::refused, std::move(why)}; }
  static StepResult unknown(std::exception_ptr why) { return {Kind::unknown, std::move(why)}; }
  /// Unknown too. It has happened on this server, and a crash or a failover may yet undo it.
  static StepResult unconfirmed(std::exception_ptr why) { return {Kind::unconfirmed, std::move(why)}; }

  [[nodiscard]] bool is_done() const { return kind_ == Kind::done; }
  [[nodiscard]] bool is_refused() const { return kind_ == Kind::refused; }
  [[nodiscard]] bool is_unknown() const { return !is_done() && !is_refused(); }
  [[nodiscard]] bool has_taken_effect() const { return is_done() || kind_ == Kind::unconfirmed; }
  /// Null if it is done.
  [[nodiscard]] const std::exception_ptr& error() const { return error_; }

  /// Says it as the coordinator expects: by a Refusal, or by any other error for unknown.
  void throw_unless_done() const {
    if (is_refused()) throw Refusal{error_};
    if (is_unknown()) std::rethrow_exception(error_);
  }

 private:
  enum class Kind { done, refused, unknown, unconfirmed };
  StepResult(Kind kind, std::exception_ptr error) : kind_(kind), error_(std::move(error)) {}

  Kind kind_;
  std::exception_ptr error_;
};

}  // namespace troth::sql
