#pragma once

#include "coordinator/recovery/backlog.hpp"
#include "coordinator/recovery/pass.hpp"

#include <troth/semaphore.hpp>

#include <atomic>
#include <condition_variable>
#include <list>
#include <map>
#include <mutex>

namespace troth::detail {

/// How long a part that has voted keeps its connections for the caller's word. Then recovery has it.
inline constexpr Duration patience_with_a_caller{2000};

/// Decides when recovery looks at each resource: in the background, and on request. Thread-safe.
class Recoverer {
 public:
  /// One resource's line of passes.
  struct Lane {
    explicit Lane(Resource& its_own) : resource(its_own) {}

    Resource& resource;
    Semaphore turn{1};
    // These need the recoverer's mutex.
    Event woken;
    bool watched = false;
    bool busy = false;  ///< A background pass is due or running.
    // These belong to `watch`.
    std::map<std::string, int> complaints;  ///< For how many passes in a row each has held.
  };

  /// While it lives, no pass acts.
  using Pause = std::vector<Semaphore::Permit>;

  Recoverer(Journal& journal, const ResourceSet& resources, LookAtLive live, const Log& log,
            Listener* listener)
      : journal_(journal), live_(std::move(live)), log_(log), listener_(listener), life_signs_(resources) {}

  Lane& add(Resource& resource);

  /// Makes passes, sooner after a failure. Never ends.
  Task<> watch(Lane& lane, Duration interval);

  /// Take over what a commit left unfinished. `wake` must follow, once the transaction is no longer live.
  void adopt(const Decision& decision);
  void adopt_undecided(const TransactionId& transaction);
  void adopt_vote() { has_adopted_ = true; }
  [[nodiscard]] std::size_t backlog() const { return knowledge_.backlog; }
  [[nodiscard]] bool has_adopted() const { return has_adopted_; }

  /// The decision, with every ending that is known.
  [[nodiscard]] Decision progress_of(const Decision& decision);
  /// See Knowledge::on_part_ended.
  void on_part_ended(std::function<void(const Decision&)> call);

  /// Asks for a pass on every resource, or on those of one stage.
  void wake(std::optional<Stage> only = std::nullopt);

  /// Blocks until no background pass is due or running.
  void settle(Deadline deadline);

  Task<Report> inspect();
  /// With `only`, it changes nothing but that transaction.
  Task<Report> recover(Progress* tally = nullptr, std::optional<TransactionId> only = std::nullopt);
  Task<Pause> pause();

  [[nodiscard]] LifeSigns& life_signs() { return life_signs_; }

 private:
  Task<> keep_watch(Lane& lane, Duration interval);
  Task<> take_turn(Lane& lane, Pass& pass, Progress* tally);
  Task<Report> sweep(Knowledge& knowledge, Pass::Mode mode, Progress* tally,
                     std::optional<TransactionId> only);
  Task<> outwait_running_votes(std::set<TransactionId> votes);
  Task<> tell_listener(const Pass& pass);
  void complain(Lane& lane, const Pass& pass) const;
  [[nodiscard]] std::vector<Lane*> lanes();

  Journal& journal_;
  LookAtLive live_;
  const Log& log_;
  Listener* listener_;
  BacklogTally backlog_tally_;  // For the background thread.
  LifeSigns life_signs_;
  Knowledge knowledge_{life_signs_};
  std::atomic<bool> has_adopted_ = false;

  std::mutex mutex_;
  std::condition_variable settled_;
  std::list<Lane> lanes_;
};

}  // namespace troth::detail
