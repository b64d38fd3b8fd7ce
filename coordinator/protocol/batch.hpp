#pragma once

#include <troth/batch.hpp>

#include <cstddef>
#include <functional>
#include <optional>
#include <vector>

namespace troth::protocol {

/// Chooses which members of a batch each attempt runs, so that every member ends as it would have if they had
/// committed one by one, in their order. There is no I/O, clock or thread here.
///
/// An attempt is one transaction. It guesses which members fail, and undoes each of those in its place. It
/// commits only if every guess was right. Otherwise it rolls back, and the next one guesses better.
class Batch {
 public:
  /// After so many have left, the rest go alone too. Each may have cost the others a wait for a lock.
  static constexpr std::size_t most_leavers = 3;

  struct Place {
    std::size_t member;
    bool is_kept;
  };
  using Finding = BatchFinding::Kind;
  /// How an attempt ended.
  enum class End {
    committed,
    undone,       ///< It rolled back for its findings alone.
    interrupted,  ///< It soon rolled back, because a member was aborted.
    refused,      ///< It rolled back for an error that names no member.
    hopeless,     ///< It rolled back, and a smaller attempt would fare no better.
    left_traces,  ///< It rolled back, but some effect stays, and nobody knows whose.
    unknown,      ///< It is in doubt, or heuristic.
  };
  enum class Fate {
    committed,
    failed,          ///< With the error of its latest finding.
    shares_the_end,  ///< With the attempt's error.
    alone,           ///< Nothing of it has happened. It goes on as a transaction of its own.
    alone_in_turn,   ///< The same, and the later ones wait for it a while, to keep the order.
  };
  struct Verdict {
    std::size_t member;
    Fate fate;
  };

  explicit Batch(std::size_t members);

  /// The places of the next attempt, or none if all are settled. One that `boards` refuses goes alone.
  [[nodiscard]] const std::vector<Place>& begin_attempt(const std::function<bool(std::size_t)>& boards);
  /// Takes one finding for each place, and says whether the attempt is to commit.
  [[nodiscard]] bool hear(const std::vector<Finding>& findings);
  void end_attempt(End end);

  /// Those since the last call. Each member gets one, and none before the attempt that it was in has ended.
  [[nodiscard]] std::vector<Verdict> take_verdicts();

 private:
  struct Member {
    bool is_expected_to_fail = false;
    bool is_settled = false;
  };

  void settle(std::size_t member, Fate fate);
  void leave(std::size_t member, Fate fate);
  void shrink_after_a_miss();
  void shrink_after_a_refusal();
  void dissolve(Fate fate);

  std::vector<Member> members_;
  std::vector<Place> places_;
  std::vector<Verdict> verdicts_;
  std::size_t most_places_;
  std::optional<std::size_t> first_miss_;  // The first place of this attempt whose guess was wrong.
  std::size_t exact_places_ = 0;           // If a resource stopped early with no miss: how far it came.
  bool cannot_share_ = false;
  std::size_t misses_ = 0;  // Attempts with one, since the last commit.
  std::size_t leavers_ = 0;
};

}  // namespace troth::protocol
