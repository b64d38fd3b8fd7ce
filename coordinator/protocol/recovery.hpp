#pragma once

#include <troth/copyable_store.hpp>
#include <troth/decision.hpp>
#include <troth/resource.hpp>

#include <cstdint>
#include <map>
#include <optional>
#include <set>
#include <string>
#include <vector>

namespace troth::protocol {

/// The transactions of this run that were running at one moment, and all that begin after it.
struct Live {
  RunId run{};
  std::set<std::uint64_t> running{};
  std::uint64_t next = 0;
  std::set<RunId> earlier_runs{};    ///< Fenced runs of this process that still have a running transaction.
  std::vector<RunId> former_runs{};  ///< The latest runs that this process has left.

  [[nodiscard]] bool contains(const TransactionId& id) const {
    return id.run == run && (id.sequence >= next || running.contains(id.sequence));
  }
};

/// What one pass knows of one resource. It must be gathered in the order of these fields. A transaction that
/// was over, or whose run was dead, can no longer gain a decision, so the journal's answer is final. And the
/// branches of every decision were prepared before the scan, so one that it lacks has ended.
struct Evidence {
  std::string resource{};
  Live live{};
  std::uint64_t began_at = 0;  ///< From Recovery::begin_pass.
  std::vector<Run> runs{};
  std::vector<Decision> decisions{};
  Scan scan{};
  bool is_shared = false;  ///< Whether the journal is.
  /// Read before the scan, which lists the branches that came with a copy only once that is their heir.
  Ancestry ancestry{};
};

enum class Action {
  commit,
  roll_back,
  inquire,  ///< Decided, and no longer prepared. Ask how it ended.
  // The rest leave the branch as it is.
  wait_for_caller,
  missing_from_vote,  ///< It should be prepared, and is not.
  wait_for_databases,
  wait_for_operator,  ///< Its messages would speak of work that no database has.
  wrong_server,       ///< Decided, and missing here, but this is not the server that prepared it.
  leave_running,
  leave_inherited,      ///< Undecided, but the journal is a copy.
  leave_other_history,  ///< Undecided, but the server may have gone back to before its commit.
  leave_copy,           ///< Another resource's, which this server has only replicated.
  leave_unknown_run,
  leave_newer_format,
  leave_foreign,
};

/// What to do about one branch. The pointers lead into the Evidence.
struct Step {
  Action action;
  PreparedBranch branch;
  std::optional<Xid> xid{};
  const Decision* decision = nullptr;
  /// Null unless the scanned server is the one whose word counts for this branch.
  const Participant* participant = nullptr;
};

[[nodiscard]] inline Ending intent_of(const Step& step) {
  return step.decision != nullptr ? step.decision->intent : Ending::rolled_back;
}

/// What a pass leaves for the journal. If a write is lost, a later pass asks for it again.
struct Sequel {
  std::vector<TransactionId> finished{};  ///< To be forgotten.
  std::vector<Decision> amended{};
  std::vector<RunId> spent_runs{};  ///< To be forgotten.
};

[[nodiscard]] Xid xid_of(const Decision& decision, const Participant& participant);

[[nodiscard]] std::vector<RunId> dead_runs(const Evidence& evidence);

/// Whether the transaction is another living instance's business. `decision` is null if it has none.
[[nodiscard]] bool is_left_to_its_run(const std::vector<Run>& runs, RunId own,
                                      const TransactionId& transaction, const Decision* decision);

/// Whether the decision is neither a running transaction's business, nor another living instance's.
[[nodiscard]] bool is_recovered_here(const Evidence& evidence, const Decision& decision);

/// Whether the journal shows that a branch was ever prepared on a resource of that name.
[[nodiscard]] bool was_used(const std::string& resource, const std::vector<Run>& runs,
                            const std::vector<Decision>& decisions);

/// The decisions of recovery. Evidence goes in and steps come out. There is no I/O, clock or thread here.
///
/// Each resource has passes of its own, so that one that is down delays no other. This object is what
/// they share: which branches have ended, and which dead runs have left nothing where. All of that can
/// be learned again, so none of it is durable.
class Recovery {
 public:
  [[nodiscard]] std::uint64_t begin_pass() { return ++passes_; }

  [[nodiscard]] std::vector<Step> plan(const Evidence& evidence);

  /// Takes a server's word on how its branch ended. Returns whether a queue may commit now.
  bool confirm(const Decision& decision, const Participant& participant, Ending ending);

  /// Takes what a commit knew when it gave up on the rest.
  void adopt(const Decision& decision);

  /// Takes a transaction that ended with no branch told to commit. If the journal has no decision for
  /// it, there never was one, whatever has happened to its servers.
  void adopt_undecided(const TransactionId& transaction);

  /// The decision, with every ending that is known.
  [[nodiscard]] Decision progress_of(Decision decision) const;

  /// A run is kept until every resource has seen nothing of it: it may have left a session on any.
  void add_resource(const std::string& name) { resources_.insert(name); }

  /// Takes the runs that still have a branch on the scanned resource.
  [[nodiscard]] Sequel end_pass(const Evidence& evidence, const std::set<RunId>& remaining);

 private:
  struct Progress {
    std::map<std::string, Ending> endings;  // By resource.
    std::uint64_t noted_at = 0;
  };

  /// Where nothing of a run is left.
  struct Cleared {
    std::set<std::string> servers;
    std::set<std::string> resources;
  };

  [[nodiscard]] Ending ending_of(const Decision& decision, const Participant& participant) const;
  [[nodiscard]] bool databases_ended(const Decision& decision) const;
  [[nodiscard]] bool databases_rolled_back(const Decision& decision) const;
  [[nodiscard]] Step decided_step(const Evidence& evidence, Step step) const;
  [[nodiscard]] Action without_decision(const Evidence& evidence, const Xid& xid) const;
  [[nodiscard]] std::vector<RunId> spent_runs(const Evidence& evidence, const std::set<RunId>& remaining);
  void note(const Decision& decision, const Participant& participant, Ending ending);

  std::uint64_t passes_ = 0;
  std::map<TransactionId, Progress> progress_;
  std::set<TransactionId> undecided_;
  std::set<std::string> resources_;
  std::map<RunId, Cleared> cleared_;
};

}  // namespace troth::protocol
