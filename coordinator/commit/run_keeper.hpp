#pragma once

#include "coordinator/commit/live_set.hpp"
#include "coordinator/recovery/recoverer.hpp"

#include <troth/errands.hpp>
#include <troth/manager.hpp>
#include <troth/shared_journal.hpp>

#include <map>
#include <shared_mutex>

namespace troth::detail {

/// Keeps the journal's record of this run. On a shared journal it also keeps the run alive, replaces it if it
/// is fenced, and looks out for the death of others. Thread-safe.
class RunKeeper {
 public:
  RunKeeper(Journal& journal, LiveSet& live, Recoverer& recoverer, const Log& log)
      : journal_(journal),
        shared_(dynamic_cast<SharedJournal*>(&journal)),
        live_(live),
        recoverer_(recoverer),
        log_(log) {}

  void start(const ManagerOptions& options, Errands& background);
  /// Abandons a write whose caller has gone.
  void stop() { errands_.stop(); }

  [[nodiscard]] SharedJournal* shared_journal() const { return shared_; }

  /// Ends when the journal durably knows that the run prepares there.
  Task<> record_sites(RunId id, const std::vector<Site>& sites, const Event* interrupt = nullptr);

  /// Makes this Run::address, from the next `record_sites` on.
  void advertise(std::string address);

  /// A transaction has rolled back, and these branches have failed to. Other instances leave a living run's
  /// undecided work alone, so a shared journal soon gets a decision that they can carry out.
  void announce_rollback(const TransactionId& transaction, const std::string& name,
                         std::vector<Participant> failed);

 private:
  [[nodiscard]] bool is_recorded(RunId id, const std::vector<Site>& sites) const;
  Task<> write_sites(RunId id, std::vector<Site> sites);
  Task<> keep_alive(bool is_an_instance);
  Task<> look_out(bool takes_over);
  Task<> write_rollbacks();
  void begin_new_run(const std::string& why);

  Journal& journal_;
  SharedJournal* shared_;
  LiveSet& live_;
  Recoverer& recoverer_;
  const Log& log_;

  mutable std::shared_mutex mutex_;
  std::optional<Run> recorded_;
  std::string address_;
  std::map<TransactionId, Decision> unannounced_;
  Semaphore recording_{1};
  std::string failure_;  // Of the latest write that failed. These two need the turn.
  Deadline failed_at_{};
  Deadline answered_since_{};  // For the background thread. no_deadline while the journal does not answer.
  Errands errands_;
};

}  // namespace troth::detail
