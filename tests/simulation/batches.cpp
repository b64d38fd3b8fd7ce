#include "tests/simulation/batches.hpp"

#include "coordinator/protocol/batch.hpp"
#include "tests/simulation/world.hpp"

#include <algorithm>

namespace simulation {
namespace {

using protocol::Batch;
using Counters = std::array<int, 3>;

struct Transfer {
  /// A failure leaves the first half done, as on one of two servers.
  bool apply_to(Counters& counters) const {
    counters[to] += amount;
    if (counters[from] < amount) return false;
    counters[from] -= amount;
    return true;
  }

  std::size_t from;
  std::size_t to;
  int amount;
  bool stops_the_branch;  // If it fails. An SQL error does, and a wrong count of rows does not.
  bool is_aborted = false;
  bool left_traces = false;
  int times_committed = 0;
  bool failed_for_real = false;  // After none but work that has committed.
  bool was_in_the_dark = false;  // Its attempt's end says nothing of it.
  std::optional<Batch::Fate> fate{};
};

class BatchHistory {
 public:
  explicit BatchHistory(std::uint64_t seed) : random_(seed), calm_(seed % 3 == 0 ? 0 : 1U << random_() % 6) {
    members_.resize(2 + random_() % 40);
    for (Transfer& member : members_)
      member = {random_() % 3, random_() % 3, static_cast<int>(1 + random_() % 9), random_() % 2 == 0};
    for (int& counter : counters_) counter = static_cast<int>(random_() % 30);
  }

  void run() {
    const Counters start = counters_;
    Batch batch{members_.size()};
    for (std::size_t attempts = 0;; ++attempts) {
      require(attempts <= 20 * members_.size(), "the batch does not end");
      if (fault(20)) counters_[random_() % 3] = static_cast<int>(random_() % 30);  // Another writer.
      const auto& places = batch.begin_attempt([&](std::size_t i) { return !members_[i].is_aborted; });
      if (!places.empty()) batch.end_attempt(attempt(batch, places));
      for (const Batch::Verdict& verdict : batch.take_verdicts())
        settle(members_[verdict.member], verdict.fate);
      if (places.empty()) break;
    }
    for (const Transfer& member : members_) require(member.fate.has_value(), "a member has no verdict");
    if (calm_ == 0) compare_with_one_by_one(start);
  }

 private:
  static void require(bool holds, const char* otherwise) {
    if (!holds) throw Violation{otherwise};
  }
  bool fault(unsigned one_in) { return calm_ > 0 && random_() % (one_in * calm_) == 0; }

  Batch::End attempt(Batch& batch, const std::vector<Batch::Place>& places) {
    Counters work = counters_;
    std::vector<Batch::Finding> findings(places.size(), Batch::Finding::untried);
    bool follows_work = false;
    for (std::size_t i = 0; i < places.size() && !fault(200); ++i) {
      Transfer& member = members_[places[i].member];
      require(!member.fate && !member.left_traces, "a member ran again after its end");
      if (fault(100)) {
        member.left_traces = fault(4);
        findings[i] = member.left_traces ? Batch::Finding::left_traces
                      : fault(4)         ? Batch::Finding::cannot_share
                                         : Batch::Finding::must_leave;
        break;
      }
      Counters undone = work;
      const bool passes = member.apply_to(places[i].is_kept ? work : undone);
      findings[i] = passes ? Batch::Finding::passed : Batch::Finding::failed;
      member.failed_for_real = !passes && !follows_work;
      follows_work |= places[i].is_kept;
      if (!passes && places[i].is_kept && member.stops_the_branch) break;
      if (!passes && member.stops_the_branch && stops_at_any_error_) break;
    }
    const bool commits = batch.hear(findings);
    if (fault(10)) {
      members_[places[random_() % places.size()].member].is_aborted = true;
      return Batch::End::interrupted;
    }
    if (fault(10)) return fault(4) ? Batch::End::hopeless : Batch::End::refused;
    if (!commits) return Batch::End::undone;

    const bool is_in_doubt = fault(10);
    for (const Batch::Place& place : places) members_[place.member].was_in_the_dark = is_in_doubt;
    if (!is_in_doubt || random_() % 2 == 0) commit(places, work);
    return is_in_doubt ? Batch::End::unknown : Batch::End::committed;
  }

  void commit(const std::vector<Batch::Place>& places, const Counters& work) {
    for (const Batch::Place& place : places) {
      Transfer& member = members_[place.member];
      Counters alone = counters_;
      const bool passes = member.apply_to(alone);
      require(passes == place.is_kept, "an attempt committed a wrong guess");
      if (passes) counters_ = alone;
      member.times_committed += passes ? 1 : 0;
      member.failed_for_real = !passes;
    }
    require(counters_ == work, "an attempt committed other data than its members make");
  }

  static void settle(Transfer& member, Batch::Fate fate) {
    require(!std::exchange(member.fate, fate), "a member got two verdicts");
    if (fate == Batch::Fate::shares_the_end)
      return require(member.was_in_the_dark, "a member is in doubt for no reason");
    require(member.times_committed == (fate == Batch::Fate::committed ? 1 : 0),
            "a member's verdict is untrue");
    require(fate != Batch::Fate::failed || member.failed_for_real || member.left_traces,
            "a member failed after work that did not commit");
    require(fate < Batch::Fate::alone || !member.left_traces, "a member that left traces is to run again");
  }

  void compare_with_one_by_one(Counters counters) const {
    for (const Transfer& member : members_) {
      Counters alone = counters;
      const bool passes = member.apply_to(alone);
      if (passes) counters = alone;
      require(member.fate == (passes ? Batch::Fate::committed : Batch::Fate::failed),
              "with no fault, a member ended otherwise than in its order");
    }
    require(counters == counters_, "with no fault, the data differ from those of the members' order");
  }

  std::mt19937_64 random_;
  unsigned calm_;                                 // No faults, if it is 0.
  bool stops_at_any_error_ = random_() % 2 == 0;  // As on MariaDB.
  std::vector<Transfer> members_;
  Counters counters_{};
};

}  // namespace

void run_batch(std::uint64_t seed) { BatchHistory{seed}.run(); }

}  // namespace simulation
