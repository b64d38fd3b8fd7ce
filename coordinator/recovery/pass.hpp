#pragma once

#include "coordinator/protocol/recovery.hpp"
#include "coordinator/recovery/life_signs.hpp"

#include <troth/report.hpp>
#include <troth/semaphore.hpp>
#include <troth/shared_journal.hpp>

#include <atomic>
#include <mutex>
#include <string>
#include <vector>

namespace troth::detail {

/// Says which transactions this process is running now. Recovery leaves those alone.
using LookAtLive = std::function<protocol::Live()>;

/// What the passes over all resources share.
struct Knowledge {
  explicit Knowledge(LifeSigns& signs) : life_signs(signs) {}

  LifeSigns& life_signs;
  Semaphore amending{1};
  std::mutex mutex;
  protocol::Recovery recovery;
  std::atomic<std::size_t> backlog = 0;  ///< Decisions that are left to recovery. Written with the mutex.
  /// Is told of each service's part that has ended, or was given up. Needs the mutex. May be empty.
  std::function<void(const Decision&)> on_part_ended;
};

/// The steps of several passes.
struct Progress {
  std::size_t done = 0;
  std::size_t total = 0;
};

/// What follows a transaction's title when a branch has ended against the decision.
[[nodiscard]] std::string heuristic_message(Ending intent, const std::string& resource);

/// For a report that changes nothing: what recovery would find, once it had fenced the lapsed runs.
void take_lapsed_for_dead(std::vector<Run>& runs);

/// What became of one step.
struct Finding {
  protocol::Step step;
  BranchState state = BranchState::prepared;
  bool acted = false;   ///< This pass finished it.
  std::string error{};  ///< Why the step failed.
};

/// One look at one resource: gathers the evidence, and carries out the steps of protocol::Recovery.
class Pass {
 public:
  /// While the application may still be adding resources, no run is forgotten.
  enum class Mode { inspect, act_at_start, act };

  Pass(Resource& resource, Journal& journal, const LookAtLive& live, Knowledge& knowledge, const Log& log,
       Mode mode)
      : resource_(resource), journal_(journal), live_(live), knowledge_(knowledge), log_(log), mode_(mode) {}
  Pass(const Pass&) = delete;
  Pass& operator=(const Pass&) = delete;

  /// Makes it change nothing but that transaction. It still reports on all.
  void confine_to(const std::optional<TransactionId>& transaction) { only_ = transaction; }

  /// Does not throw.
  Task<> run(Progress* tally = nullptr);

  [[nodiscard]] const protocol::Evidence& evidence() const { return evidence_; }
  [[nodiscard]] const std::vector<Finding>& findings() const { return findings_; }
  /// The journal's decisions, with the endings that were known when the steps were planned.
  [[nodiscard]] const std::vector<Decision>& progress() const { return progress_; }
  /// Why the resource gave no full answer.
  [[nodiscard]] const std::string& error() const { return error_; }
  [[nodiscard]] bool scanned() const { return scanned_; }
  [[nodiscard]] bool failed() const;
  [[nodiscard]] bool unblocked_a_queue() const { return unblocked_a_queue_; }

 private:
  [[nodiscard]] bool acts() const { return mode_ != Mode::inspect; }
  [[nodiscard]] bool acts_on(const TransactionId& id) const { return acts() && (!only_ || only_ == id); }
  [[nodiscard]] bool acts_on_runs() const { return acts() && !only_; }
  Task<> gather();
  [[nodiscard]] ScanRequest scan_request() const;
  Task<> disown_if_alive(Run& run);
  Task<> try_step(Finding& finding, Progress* tally);
  Task<> take(Finding& finding);
  Task<> confirm_endings();
  Task<> update_journal();
  void tell_of_ended_parts() const;
  Task<> amend(const Decision& decision);
  Task<> keep_if_heuristic(const Finding& finding);

  Resource& resource_;
  Journal& journal_;
  const LookAtLive& live_;
  Knowledge& knowledge_;
  const Log& log_;
  Mode mode_;
  std::optional<TransactionId> only_;

  protocol::Evidence evidence_;
  std::vector<Decision> progress_;
  std::vector<Finding> findings_;
  std::vector<RunId> living_runs_;  // That a shared journal has fenced.
  std::string stalled_;             // The error of a step that was slow to fail. The rest would be too.
  std::string error_;
  bool scanned_ = false;
  bool inquired_ = false;
  bool unblocked_a_queue_ = false;
};

}  // namespace troth::detail
