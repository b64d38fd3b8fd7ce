#pragma once

// What Manager::status and Manager::recover found.

#include <troth/decision.hpp>

#include <chrono>
#include <optional>
#include <string>
#include <vector>

namespace troth {

enum class BranchState {
  prepared,  ///< It holds its locks, and waits to be finished.
  committed,
  rolled_back,
  unknown,  ///< Its resource did not answer, is not configured, or now reaches another server.
};

struct BranchReport {
  std::string resource{};
  std::string xid{};
  BranchState state = BranchState::unknown;
  std::string detail{};  ///< Why it is not finished, where the state alone does not say.
  std::string server{};  ///< The identity of the store that prepared it.
  std::size_t blocked_sessions = 0;
  std::string receipt{};  ///< If there is a decision: see Participant. For a service, the ids of its parts.
};

/// What is to become of a transaction.
enum class Verdict {
  commit,       ///< The journal has its decision.
  roll_back,    ///< It is this journal's, and was never decided.
  heuristic,    ///< A branch ended against the decision.
  unknown_run,  ///< It is Troth's, but not this journal's. It is left alone.
  uncertain,    ///< It has no decision, but the journal is a copy, or the server went back in time.
  running,      ///< Its process is alive. It is left alone.
  foreign,      ///< It is another program's. It is left alone.
  waiting,      ///< This service has voted to commit it, and waits for its caller's word.
};

struct TransactionReport {
  std::string id{};
  std::string name{};
  Verdict verdict = Verdict::foreign;
  std::optional<std::chrono::system_clock::time_point> since{};
  std::vector<BranchReport> branches{};
  std::optional<Decision::Caller> caller{};  ///< If it is a service's part of another's transaction.
  Ending intent = Ending::unknown;           ///< Of its decision, if it has one.
};

struct ResourceReport {
  std::string name{};
  std::string error{};  ///< Empty if the resource gave a full answer.
  std::vector<std::string> warnings{};
};

/// A process that uses a shared journal, or did until it died.
struct InstanceReport {
  RunId run{};
  std::string process{};  ///< Its host and process id.
  RunState state = RunState::alive;
};

/// Each list of transactions is sorted oldest first. Those that this manager is still running are left out.
struct Report {
  std::vector<ResourceReport> resources{};
  std::vector<TransactionReport> finished{};  ///< By this call.
  std::vector<TransactionReport> unfinished{};
  std::vector<TransactionReport> others{};     ///< Verdict::running and Verdict::foreign.
  std::vector<TransactionReport> forgotten{};  ///< Not finished, but an operator has given up on them.
  std::vector<RunId> connected_runs{};         ///< Of any journal: their process is visibly alive.
  std::optional<std::vector<InstanceReport>> instances{};  ///< Only for a shared journal.
  bool is_a_copy = false;                                  ///< The journal has inherited runs.
  std::vector<RunId> faint_runs{};                         ///< See Scan::faint_runs.

  /// Whether nothing is unfinished, and every resource answered.
  [[nodiscard]] bool clean() const;
};

}  // namespace troth
