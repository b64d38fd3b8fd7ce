#include "coordinator/protocol/batch.hpp"

#include "base/invariant.hpp"

#include <algorithm>
#include <utility>

namespace troth::protocol {

Batch::Batch(std::size_t members) : members_(members), most_places_(members) {}

const std::vector<Batch::Place>& Batch::begin_attempt(const std::function<bool(std::size_t)>& boards) {
  places_.clear();
  first_miss_.reset();
  exact_places_ = 0;
  for (std::size_t i = 0; i < members_.size() && places_.size() < most_places_; ++i) {
    if (members_[i].is_settled) continue;
    if (boards(i)) {
      places_.push_back({i, !members_[i].is_expected_to_fail});
    } else {
      settle(i, Fate::alone);
    }
  }
  return places_;
}

bool Batch::hear(const std::vector<Finding>& findings) {
  detail::invariant(findings.size() == places_.size(), "a batch has not one finding for each place");
  // Then no finding counts, since the members may have met in ways that they would not one by one.
  cannot_share_ = std::ranges::count(findings, Finding::cannot_share) > 0;
  bool is_exact = !cannot_share_;
  bool follows_work = false;
  for (std::size_t i = 0; i < places_.size(); ++i) {
    const auto [member, is_kept] = places_[i];
    const Finding finding = findings[i];
    if (finding == Finding::must_leave) leave(member, Fate::alone);
    // A failure that came after others' work counts only once that work has committed.
    if (finding == Finding::left_traces || (finding == Finding::failed && is_exact && !follows_work))
      settle(member, Fate::failed);

    const bool has_run = finding == Finding::passed || finding == Finding::failed;
    const bool was_guessed = has_run && (finding == Finding::passed) == is_kept;
    if (has_run) members_[member].is_expected_to_fail = finding == Finding::failed;
    if (has_run && !was_guessed && is_exact) first_miss_ = i;
    if (finding == Finding::untried && is_exact) exact_places_ = i;
    is_exact = is_exact && was_guessed;
    follows_work = follows_work || is_kept;
  }
  return is_exact && follows_work;
}

void Batch::end_attempt(End end) {
  const auto is_settled = [&](const Place& place) { return members_[place.member].is_settled; };
  switch (end) {
    case End::committed:
      for (const Place& place : places_) settle(place.member, place.is_kept ? Fate::committed : Fate::failed);
      misses_ = 0;
      most_places_ = std::min(most_places_ * 2, members_.size());
      break;
    case End::undone:
      if (first_miss_) {
        shrink_after_a_miss();
      } else if (exact_places_ > 0) {
        most_places_ = exact_places_;
      } else if (std::ranges::none_of(places_, is_settled)) {
        shrink_after_a_refusal();
      }
      break;
    case End::interrupted: break;
    case End::refused: shrink_after_a_refusal(); break;
    case End::hopeless: dissolve(Fate::alone); break;
    case End::left_traces:
      for (const Place& place : places_) settle(place.member, Fate::shares_the_end);
      break;
    case End::unknown:
      // One that was undone has failed after work that may never commit.
      for (const Place& place : places_)
        settle(place.member, place.is_kept ? Fate::shares_the_end : Fate::alone);
      dissolve(Fate::alone);
      break;
  }
  if (cannot_share_) dissolve(Fate::alone_in_turn);
  if (leavers_ >= most_leavers) dissolve(Fate::alone);
}

std::vector<Batch::Verdict> Batch::take_verdicts() { return std::exchange(verdicts_, {}); }

void Batch::settle(std::size_t member, Fate fate) {
  if (!std::exchange(members_[member].is_settled, true)) verdicts_.push_back({member, fate});
}

void Batch::leave(std::size_t member, Fate fate) {
  settle(member, fate);
  ++leavers_;
}

/// The guesses up to the miss are now known. Only a change in the data can make them wrong again.
void Batch::shrink_after_a_miss() {
  if (++misses_ >= 2) most_places_ = first_miss_.value_or(0) + 1;
  if (misses_ >= 3) most_places_ = std::clamp<std::size_t>(places_.size() / 2, 1, most_places_);
}

void Batch::shrink_after_a_refusal() {
  if (places_.size() == 1) leave(places_.front().member, Fate::alone_in_turn);
  most_places_ = std::max<std::size_t>(places_.size() / 2, 1);
}

void Batch::dissolve(Fate fate) {
  for (std::size_t i = 0; i < members_.size(); ++i) settle(i, fate);
}

}  // namespace troth::protocol
