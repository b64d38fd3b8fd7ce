#pragma once

// What a caller and a service tell each other, apart from how it travels.

#include <troth/decision.hpp>
#include <troth/errors.hpp>
#include <troth/options.hpp>

#include <optional>
#include <string>
#include <vector>

namespace troth::calls {

/// A caller's journal names a service as this, and the identity of the service's journal.
inline constexpr std::string_view server_prefix = "service/";

/// What a token holds.
struct Invitation {
  Xid caller{};  ///< Its branch on the service.
  std::uint64_t call = 0;
  std::string application{};
  bool has_transaction = true;
  Duration time_left{};
  Isolation isolation = Isolation::server_default;
  bool read_only = false;
  /// The caller's savepoints, in rising order. Each is named by the number of the first call after it.
  std::vector<std::uint64_t> savepoints{};
  /// As BranchContext::callers, with the caller last.
  std::vector<std::string> callers{};

  friend bool operator==(const Invitation&, const Invitation&) = default;
};

struct Failure {
  std::string message{};
  std::string code{};
  bool retryable = false;
  bool timed_out = false;
  Outage outage = Outage::none;
  bool may_have_committed = false;  ///< Some of the work, apart from the part. A retry would repeat it.

  friend bool operator==(const Failure&, const Failure&) = default;
};

/// What a receipt holds.
struct Account {
  Xid caller{};
  std::uint64_t call = 0;
  std::string journal{};
  /// The service's own id for the transaction, which also tells its instance. Empty if nothing was begun.
  std::string part{};
  bool wrote = false;
  std::optional<Failure> failure{};

  friend bool operator==(const Account&, const Account&) = default;
};

struct Vote {
  enum class Kind {
    yes,
    read_only,
    wrote,  ///< To a caller that asked for a vote only if the part had not.
    no,
  };
  Kind kind = Kind::no;
  Failure failure{};
};

/// How long a run must have been silent, before a service believes that it is dead.
inline constexpr Duration silence_of_the_dead{600};
/// How often a caller speaks up while a vote waits for it. Its journal may have a clone that takes it for
/// dead.
inline constexpr Duration heartbeat{200};

}  // namespace troth::calls
