#pragma once

#include "coordinator/recovery/recoverer.hpp"
#include "coordinator/runtime/alarms.hpp"
#include "coordinator/runtime/deadlock_detector.hpp"
#include "coordinator/runtime/live_set.hpp"
#include "coordinator/runtime/run_notebook.hpp"

#include <troth/errands.hpp>
#include <troth/fork.hpp>
#include <troth/manager.hpp>

#include <memory>
#include <mutex>
#include <shared_mutex>
#include <vector>

namespace troth::detail {

/// All that a Manager owns. A running transaction keeps it alive. Thread-safe.
class Runtime {
 public:
  Runtime(ManagerOptions options, std::unique_ptr<Journal> journal);
  ~Runtime();

  /// Ends all background work. Transactions that are still open can end.
  void stop();

  enum class State { open, draining, closed };
  [[nodiscard]] State state() const { return state_; }
  /// It does not wait for `own` of the open transactions, from whose callbacks it was called.
  Task<std::size_t> shutdown(Duration grace, std::size_t own);
  /// For ResourceContext.
  [[nodiscard]] Outage outage_behind(const std::exception_ptr& error) const;

  const HomeProcess home;

  /// Those that have begun, until their last callback has returned.
  std::atomic<std::size_t> open_transactions = 0;
  std::atomic<std::size_t> aborting_transactions = 0;

  [[nodiscard]] std::vector<std::string> running_ids() const;

  [[nodiscard]] const ManagerOptions& options() const { return options_; }
  [[nodiscard]] const Log& log() const { return log_; }
  [[nodiscard]] Journal& journal() { return *journal_; }
  /// Null for a local journal.
  [[nodiscard]] SharedJournal* shared_journal() { return keeper_.shared_journal(); }
  [[nodiscard]] RunKeeper& keeper() { return keeper_; }
  [[nodiscard]] Notebook& notebook() { return notebook_; }
  [[nodiscard]] const auto& unended_sessions() const { return unended_sessions_; }
  [[nodiscard]] LiveSet& live() { return live_; }
  [[nodiscard]] Alarms& alarms() { return alarms_; }
  [[nodiscard]] Recoverer& recoverer() { return recoverer_; }
  /// The thread on which recovery and timers run.
  [[nodiscard]] Errands& background() { return background_; }

  void check_name_is_free(std::string_view name) const;
  Resource& add(std::unique_ptr<Resource> resource);
  [[nodiscard]] std::vector<Resource*> resources() const;
  [[nodiscard]] bool owns(const Resource& resource) const;

  /// Throws unless the journal can take a decision, and durably knows that the run prepares at the sites.
  Task<> admit(RunId run, const std::vector<Site>& sites, const Event& aborted);

 private:
  void check_name_is_free_locked(std::string_view name) const;

  std::atomic<State> state_ = State::open;
  std::atomic<bool> is_stopping_ = false;
  ManagerOptions options_;
  Log log_;
  LiveSet live_;
  std::shared_ptr<std::atomic<std::size_t>> unended_sessions_ = std::make_shared<std::atomic<std::size_t>>();
  // It closes after the resources, or the next process would find this run alive, and itself a clone.
  std::unique_ptr<Journal> journal_;
  mutable std::shared_mutex mutex_;
  std::vector<std::unique_ptr<Resource>> resources_;
  Alarms alarms_;
  Recoverer recoverer_;
  RunKeeper keeper_{*journal_, live_, recoverer_, log_};
  RunNotebook notebook_{*journal_, keeper_};
  DeadlockDetector detector_{live_, log_, options_.deadlock_timeout};
  Errands background_;
};

/// For the parts of Troth that build on a Manager.
struct ManagerAccess {
  static const std::shared_ptr<Runtime>& runtime(const Manager& manager);
};

}  // namespace troth::detail
