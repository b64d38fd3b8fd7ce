#pragma once

#include <troth/rules.hpp>
#include <troth/task.hpp>

#include <optional>
#include <string>
#include <vector>

namespace troth {

/// How a scope relates to the transaction that is current when it starts.
enum class Propagation {
  required,       ///< Joins it, or begins one. A failure in a joined scope dooms the whole transaction.
  requires_new,   ///< Suspends it, and begins one of its own.
  nested,         ///< Sets a savepoint on every branch, or begins one. A failure undoes only this scope.
  supports,       ///< Joins it, or runs with none.
  not_supported,  ///< Suspends it, and runs with none.
  mandatory,      ///< Joins it. With none, throws IllegalState.
  never,          ///< Runs with none. If there is one, throws IllegalState.
};

/// From weakest to strictest. It holds on each resource by itself: there is no snapshot across them.
enum class Isolation { server_default, read_uncommitted, read_committed, repeatable_read, serializable };

/// Runs the body again in a new transaction, after a serialization failure or a deadlock, however the body
/// passed that on. Only a `run` that began the transaction retries, and only when all of it is known to have
/// rolled back.
struct Retry {
  int attempts = 1;  ///< In all, so 1 means no retry.
  /// Each pause is a random part of a limit, which starts here and doubles up to `longest_pause`.
  Duration first_pause{10};
  Duration longest_pause{1000};
};

/// What a scope asks for. Options that are impossible, or contradict each other, are a ConfigError.
struct Options {
  Propagation propagation = Propagation::required;
  std::string name{};                 ///< Shown in errors and by `troth status`.
  std::vector<std::string> labels{};  ///< For the application's own use.
  /// A scope cannot join a transaction that is less strict. The server's default counts as read_committed.
  Isolation isolation = Isolation::server_default;
  bool read_only = false;  ///< Enforced by the resources, if this scope does not join a transaction.
  /// If the scope lasts longer, its transaction is rolled back at that moment, and ends in TimedOut.
  std::optional<Duration> timeout{};
  std::vector<Rule> rules{};
  Retry retry{};
  /// A transaction that this scope begins may share its commit with others, if it only defers and sends.
  bool batch = false;
};

namespace detail {
/// Throws ConfigError, which names the option, if the options are impossible or contradict each other.
void validate(const Options& options);
}  // namespace detail

/// The place of a call, for messages. As a default argument it gives the caller's.
struct SourceLine {
  explicit SourceLine(const char* file_name = __builtin_FILE(), int number = __builtin_LINE())
      : file(file_name), line(number) {}

  const char* file;
  int line;
};

}  // namespace troth
