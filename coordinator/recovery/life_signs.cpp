#include "coordinator/recovery/life_signs.hpp"

#include <algorithm>

namespace troth {

Task<> Journal::disown(const Run& run) {
  throw IllegalState{detail::alive_elsewhere(run.id) + "\nhint: give each process a journal of its own"};
}

namespace detail {
namespace {

/// How long a resource that is silent may delay the recovery of another, once for each run.
constexpr Duration patience_with_others{3000};
/// An application that has added no resource for this long probably has them all.
constexpr Duration pause_between_additions{500};
/// A run that was alive may have died since, and an operator may have vouched for it.
constexpr Duration life_of_a_sign{5000};

}  // namespace

bool LifeSigns::expects_more(const Run& run, bool may_lack_a_witness) const {
  const Deadline now = Deadline::clock::now();
  if (may_lack_a_witness && now < resources_.last_added() + pause_between_additions) return true;
  return now < began_ + patience_with_others && std::ranges::any_of(run.sites, [&](const Site& site) {
           return std::ranges::count(resources_.all(), site.resource, &Resource::name) == 0;
         });
}

LifeSigns::Question LifeSigns::ask(RunId run, Resource& resource) {
  const std::lock_guard lock{mutex_};
  const std::pair key{run, &resource};
  if (const auto known = questions_.find(key); known != questions_.end()) {
    const auto& [question, since] = known->second;
    try {
      if (!question.done().is_set() || question.result() != true) return question;
      if (Deadline::clock::now() < since + life_of_a_sign) return question;
    } catch (...) {
      // It is asked again.
    }
  }
  Question question = errands_.start(resource.shows_life(run));
  questions_.insert_or_assign(key, std::pair{question, Deadline::clock::now()});
  return question;
}

Task<bool> LifeSigns::show_life(const Run& run, Resource& resource, bool is_starting) {
  if (const std::lock_guard lock{mutex_}; silent_.contains({run.id, &resource})) co_return false;
  // One resource may have lost the run's connection just now, or the run may never have used it.
  const Question own = ask(run.id, resource);
  co_await wait({.event = &own.done()});
  if (own.result() == true) co_return true;

  // The application adds its resources one by one, and recovery begins with the first.
  while (expects_more(run, is_starting && !own.result())) co_await sleep_for(Duration{10});
  std::vector<Question> others;
  // A clone's record of the run is as old as the clone, so it may lack some that the run has used since.
  for (Resource* other : resources_.all()) others.push_back(ask(run.id, *other));
  const Deadline deadline = after(patience_with_others);
  for (const Question& question : others) {
    const Woken woken = co_await wait({.event = &question.done(), .deadline = deadline});
    try {
      if (woken == Woken::ready && question.result() == true) co_return true;
    } catch (...) {
      // Its own pass reports that.
    }
  }
  const std::lock_guard lock{mutex_};
  silent_.emplace(run.id, &resource);
  co_return false;
}

}  // namespace detail
}  // namespace troth
