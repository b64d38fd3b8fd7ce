#pragma once

#include <troth/options.hpp>
#include <troth/task.hpp>

#include <exception>
#include <memory>
#include <string>
#include <utility>

namespace troth {

class Manager;
class Scope;

/// What Manager::join gives: a service's account of one call, for its caller.
class [[nodiscard]] CallReceipt {
 public:
  CallReceipt() = default;
  CallReceipt(std::string text, std::exception_ptr error, bool has_failed)
      : text_(std::move(text)), error_(std::move(error)), has_failed_(has_failed) {}

  /// Letters, digits, dots, dashes and underscores, for a header of the reply.
  [[nodiscard]] const std::string& text() const noexcept { return text_; }

  /// Whether the call was refused, or its scope did not commit. The caller must then roll back, at least to a
  /// savepoint.
  [[nodiscard]] bool has_failed() const noexcept { return has_failed_; }
  /// What the body threw, or else why the call has failed. Null if all went well.
  [[nodiscard]] const std::exception_ptr& error() const noexcept { return error_; }

 private:
  std::string text_;
  std::exception_ptr error_;
  bool has_failed_ = false;
};

namespace detail {

class Frame;

/// One call's stay in a service. To destroy it before `leave` has ended dooms the caller's transaction.
class Visit {
 public:
  Visit() = default;
  Visit(const Visit&) = delete;
  Visit& operator=(const Visit&) = delete;
  virtual ~Visit() = default;

  /// The scope that the call runs inside. Null if the caller has no transaction. Throws if it was refused.
  [[nodiscard]] virtual std::shared_ptr<Frame> frame() const = 0;
  /// Those of the call's own scope.
  [[nodiscard]] virtual Options options_from(const Options& given) const { return given; }
  /// That scope has opened. The call succeeds only if the latest one commits.
  virtual void note(const Scope& /*scope*/) {}
  /// `error` is what the call's scope threw, if anything.
  virtual Task<CallReceipt> leave(std::exception_ptr error) = 0;
};

Task<std::unique_ptr<Visit>> enter(const Manager& manager, std::string token);

}  // namespace detail
}  // namespace troth
