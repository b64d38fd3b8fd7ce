#pragma once

// What a journal keeps.

#include <troth/xid.hpp>

#include <chrono>
#include <cstdint>
#include <optional>
#include <string>
#include <vector>

namespace troth {

/// When a resource commits. Queues wait for databases, so a consumer finds the rows of a message.
enum class Stage { database, queue };

/// How a prepared branch ended.
enum class Ending {
  unknown,  ///< It has not ended, or the resource cannot tell how.
  committed,
  rolled_back,
};

/// A prepared branch of a decided transaction.
struct Participant {
  std::string resource{};
  /// The identity of the store that holds it. Only that store can call it done. Empty if it is not known.
  std::string server{};
  std::string receipt{};  ///< What Branch::prepare returned.
  Stage stage = Stage::database;
  Ending ending = Ending::unknown;

  friend bool operator==(const Participant&, const Participant&) = default;
};

/// The decision to commit. A rollback is recorded only if an operator chose it, a branch went against it, or
/// it has failed on a shared journal.
///
/// A service's part of a caller's transaction is recorded when it votes to commit, with the intent unknown.
/// Only the caller's word, or an operator, then gives it an intent.
struct Decision {
  /// For whom a service has voted.
  struct Caller {
    std::string xid{};              ///< Its branch on this service.
    std::string application{};      ///< Its manager's name.
    std::string root{};             ///< The id of the transaction at the top, which may be the caller's own.
    Ending word = Ending::unknown;  ///< What it has decided, once it has said so.
    bool is_informed = false;       ///< It has on record that this part ended against its word.

    friend bool operator==(const Caller&, const Caller&) = default;
  };

  TransactionId transaction{};
  std::string name{};  ///< The transaction's name, if it was given one.
  std::chrono::sys_time<std::chrono::milliseconds> decided_at{};
  std::vector<Participant> participants{};
  Ending intent = Ending::committed;
  bool hidden = false;  ///< An operator has given up on it. It still binds a branch that turns up again.
  /// Its commit has left it unfinished, so other instances show it while its run lives.
  bool stalled = false;
  std::optional<Caller> caller{};

  /// Whether it waits for its caller's word.
  [[nodiscard]] bool is_a_vote() const { return intent == Ending::unknown; }

  /// Whether a branch is known to have ended against it, or it goes against its caller's word.
  [[nodiscard]] bool is_heuristic() const {
    if (caller && caller->word != Ending::unknown && caller->word != intent) return true;
    for (const Participant& each : participants) {  // NOLINT(readability-use-anyofallof)
      if (each.ending != Ending::unknown && each.ending != intent) return true;
    }
    return false;
  }

  friend bool operator==(const Decision&, const Decision&) = default;
};

/// A store on which a run may have prepared branches.
struct Site {
  std::string resource{};
  std::string server{};
  std::string history{};    ///< Changes when the store is restored, or a standby takes its place.
  std::uint64_t since = 0;  ///< Transactions from this sequence number on met no earlier history.

  friend bool operator==(const Site&, const Site&) = default;
};

/// What a journal can vouch for about a run other than the one that reads it.
enum class RunState {
  dead,       ///< It can decide nothing more, and the journal has all that it did decide.
  alive,      ///< It shares the journal, and finishes its own work.
  lapsed,     ///< It seems to have died, but is not fenced yet, and so may still decide.
  inherited,  ///< The journal is a copy, and may lack its later decisions.
};

/// One opening of a journal. It is kept until all of its sites are known to hold nothing of it.
struct Run {
  RunId id{};
  std::vector<Site> sites{};
  // The rest is set by Journal::runs, and not recorded.
  RunState state = RunState::dead;
  bool may_prepare = false;  ///< It was fenced so lately that its process may not know yet.
  std::string process{};     ///< On a shared journal: its host and process id.
  /// On a shared journal: it has never renewed its lease on this running server, which may thus be a clone.
  bool may_be_elsewhere = false;
  /// This is recorded too. On a shared journal: where other instances reach it, if it serves callers.
  std::string address{};

  friend bool operator==(const Run&, const Run&) = default;
};

/// A manual action, for `troth history`.
struct Intervention {
  std::chrono::sys_time<std::chrono::milliseconds> when{};
  std::string who{};
  std::string action{};
  std::string transaction{};  ///< Empty if it was about the whole journal.
  std::string why{};

  friend bool operator==(const Intervention&, const Intervention&) = default;
};

}  // namespace troth
