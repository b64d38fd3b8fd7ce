#pragma once

// What Troth throws. An adapter's own errors derive from these. A message names the cause and, on a line that
// starts with "hint:", what to do about it.

#include <troth/text.hpp>

#include <exception>
#include <stdexcept>
#include <string>
#include <utility>

namespace troth {

class Error : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

/// A setting, url, path or config file cannot be used.
class ConfigError : public Error {
 public:
  using Error::Error;
};

/// Another process has the journal or queue open.
class Locked : public ConfigError {
 public:
  using ConfigError::ConfigError;
};

/// The API was misused.
class IllegalState : public Error {
 public:
  using Error::Error;
};

/// A resource or the journal could not do what was asked: its disk failed, say, or its pool is empty.
class ResourceError : public Error {
 public:
  using Error::Error;
};

/// Something that the work needs is down or overloaded, through no fault of the work. Throw it from a body or
/// a sink for a service of your own, and the message at hand loses no delivery or attempt.
class Unavailable : public ResourceError {
 public:
  using ResourceError::ResourceError;
};

/// For shared journals: another instance took this run for dead, so it can decide nothing more.
class Fenced : public ResourceError {
 public:
  using ResourceError::ResourceError;
};

/// For adapters and journals: wraps the error of a prepare, a one-phase commit or a record, to say that
/// it certainly had no effect.
class Refusal : public ResourceError {
 public:
  explicit Refusal(const std::exception_ptr& reason) : ResourceError(describe(reason)), reason_(reason) {}
  [[nodiscard]] const std::exception_ptr& reason() const noexcept { return reason_; }

 private:
  std::exception_ptr reason_;
};

/// Whether a failure speaks of a resource's health, and not of the work. From least to most certain.
enum class Outage {
  none,
  cut,   ///< A connection was lost. Work can bring that about too, as by a packet that is too large.
  down,  ///< It cannot be reached, takes no writes, has no room, or the manager is shutting down.
};

/// The first thing that went wrong in a transaction.
struct Cause {
  std::exception_ptr error{};  ///< Null if nothing was thrown.
  std::string resource{};      ///< Empty if no resource was at fault.
  std::string code{};          ///< The resource's own code, such as an SQLSTATE.
  bool retryable = false;      ///< Whether the same work may succeed in a new transaction.
  Outage outage = Outage::none;
};

/// A transaction did not simply commit. The derived class says how it ended.
class OutcomeError : public Error {
 public:
  OutcomeError(const std::string& message, std::string transaction, Cause cause, std::string member = {})
      : Error(message),
        transaction_(std::move(transaction)),
        member_(std::move(member)),
        cause_(std::move(cause)) {}

  /// The transaction's id, as logs and `troth status` print it. For a member of a batch that is in doubt or
  /// heuristic, that is the batch's.
  [[nodiscard]] const std::string& transaction() const noexcept { return transaction_; }
  /// The id that Scope::id gave to its body, in a batch too.
  [[nodiscard]] const std::string& own_transaction() const noexcept {
    return member_.empty() ? transaction_ : member_;
  }
  [[nodiscard]] const Cause& cause() const noexcept { return cause_; }

 private:
  std::string transaction_;
  std::string member_;
  Cause cause_;
};

/// Nothing happened anywhere. This class itself means that a resource or the journal voted no.
class RolledBack : public OutcomeError {
 public:
  using OutcomeError::OutcomeError;

  [[nodiscard]] bool retryable() const noexcept { return cause().retryable; }
};

/// The scope asked to commit, but an inner scope had failed or had marked the transaction.
class UnexpectedRollback : public RolledBack {
 public:
  using RolledBack::RolledBack;
};

/// The transaction ran past its timeout.
class TimedOut : public RolledBack {
 public:
  using RolledBack::RolledBack;
};

/// The coroutine was cancelled, or the manager shut down, before the commit point.
class Cancelled : public RolledBack {
 public:
  using RolledBack::RolledBack;
};

/// The transaction was chosen to break a deadlock.
class Deadlock : public RolledBack {
 public:
  using RolledBack::RolledBack;
};

/// The outcome is not known yet. It will be all or nothing, and may commit after a look at the data has
/// found nothing. docs/outcomes.md shows how to repeat the work safely.
class InDoubt : public OutcomeError {
 public:
  using OutcomeError::OutcomeError;
};

/// A resource ended against the decision. The journal keeps the record, and `troth status` shows it.
class Heuristic : public OutcomeError {
 public:
  using OutcomeError::OutcomeError;
};

/// The transaction committed, and then a callback threw `cause().error`.
class AfterCommitError : public OutcomeError {
 public:
  using OutcomeError::OutcomeError;
};

}  // namespace troth
