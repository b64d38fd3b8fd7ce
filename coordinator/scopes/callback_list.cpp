#include "coordinator/scopes/callback_list.hpp"

#include <algorithm>

namespace troth::detail {
namespace {

template <class Hook, class... Arguments>
void call_safely(const Hook& hook, CallbackList::Errors& errors, Arguments... arguments) {
  try {
    if (hook) hook(arguments...);
  } catch (...) {
    errors.push_back(std::current_exception());
  }
}

}  // namespace

void CallbackList::add(Callbacks callbacks) {
  const std::lock_guard lock{mutex_};
  list_.push_back(std::move(callbacks));
}

void CallbackList::clear() {
  std::vector<Callbacks> dropped;
  const std::lock_guard lock{mutex_};
  dropped.swap(list_);
}

std::size_t CallbackList::size() const {
  const std::lock_guard lock{mutex_};
  return list_.size();
}

bool CallbackList::awaits_outcome() const {
  const std::lock_guard lock{mutex_};
  return std::ranges::any_of(list_, [](const Callbacks& each) {
    return each.after_commit || each.after_rollback || each.after_completion;
  });
}

template <class Call>
void CallbackList::for_each(Hook hook, Call call) const {
  for (std::size_t i = 0;; ++i) {
    std::unique_lock lock{mutex_};
    if (i >= list_.size()) return;
    const std::function<void()> function = list_[i].*hook;
    lock.unlock();
    if (function) call(function);
  }
}

void CallbackList::before_commit() const {
  for_each(&Callbacks::before_commit, [](const auto& function) { function(); });
}

void CallbackList::call(Hook hook, Errors& errors) const {
  for_each(hook, [&](const auto& function) { call_safely(function, errors); });
}

void CallbackList::complete(std::size_t keep, Outcome outcome, Errors& errors) {
  std::unique_lock lock{mutex_};
  if (list_.size() <= keep) return;
  const auto first = list_.begin() + static_cast<std::ptrdiff_t>(keep);
  const std::vector<Callbacks> ended{std::make_move_iterator(first), std::make_move_iterator(list_.end())};
  list_.erase(first, list_.end());
  lock.unlock();

  for (const Callbacks& callbacks : ended) {
    if (outcome == Outcome::committed) call_safely(callbacks.after_commit, errors);
    if (outcome == Outcome::rolled_back) call_safely(callbacks.after_rollback, errors);
  }
  for (const Callbacks& callbacks : ended) call_safely(callbacks.after_completion, errors, outcome);
}

}  // namespace troth::detail
