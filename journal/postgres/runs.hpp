#pragma once

#include "journal/postgres/link.hpp"

namespace troth::journal {

/// The runs of a shared journal: this one's lease, and the fencing of others. Thread-safe.
///
/// Each write of a run locks one of its *gates* until it commits. To fence the run is to delete them. That
/// waits for the writes in flight, and fails all later ones, at any isolation level. Times are read from the
/// server's clock alone, and decide only when to fence.
class Runs {
 public:
  Runs(Link& link, Duration lease) : link_(link), lease_(lease) {}

  Task<> record(const Run& run);
  Task<std::vector<Run>> list(Commit commit);
  Task<> renew_lease();
  Task<std::vector<RunId>> fence_lapsed(Duration grace);

  /// Throws unless the lease was renewed in time, or the run is yet to be recorded.
  void check_lease() const;
  [[nodiscard]] bool is_registered(RunId run) const;

  /// Removes a run that is fenced, or is this one.
  [[nodiscard]] Statement removal_of(RunId run, const Place& place) const;

 private:
  Task<> register_run(Run run);
  Task<> beat(RunId run);
  Task<> be_present(RunId run);
  Task<> end_writers(const Place& place, const std::string& run, Duration grace);
  Task<> fence(const Place& place, std::string run, Duration grace);
  void trust(RunId run, Deadline since, std::string timeline);

  Link& link_;
  Duration lease_;

  /// While this session exists, the process does.
  std::unique_ptr<postgres::Connection> presence_;
  Semaphore presence_turn_{1};

  mutable std::mutex mutex_;
  std::optional<RunId> registered_;
  std::optional<RunId> spoiled_;  // Its registration may or may not have landed.
  Deadline trusted_until_{};
  std::exception_ptr failure_;
};

[[nodiscard]] Fenced fence_error(RunId run);

}  // namespace troth::journal
