#include "base/tasks/alarms.hpp"

namespace troth::detail {

Alarms::Id Alarms::set(Deadline deadline, std::function<void()> ring) {
  const std::lock_guard lock{mutex_};
  const Id id{deadline, ++count_};
  alarms_.emplace(id, std::move(ring));
  if (deadline < wakes_at_) {
    wakes_at_ = deadline;
    wake_sooner_.set();
  }
  return id;
}

void Alarms::cancel(const Id& id) {
  const std::lock_guard lock{mutex_};
  alarms_.erase(id);
}

std::function<void()> Alarms::take_due() {
  const std::lock_guard lock{mutex_};
  if (alarms_.empty() || alarms_.begin()->first.first > Deadline::clock::now()) return nullptr;
  return std::move(alarms_.extract(alarms_.begin()).mapped());
}

Task<> Alarms::keep_watch() {
  for (;;) {
    while (const std::function<void()> ring = take_due()) ring();

    const Event sooner;
    std::unique_lock lock{mutex_};
    if (!alarms_.empty()) {
      wakes_at_ = alarms_.begin()->first.first;
    } else if (wakes_at_ <= Deadline::clock::now()) {
      wakes_at_ = no_deadline;
    }
    wake_sooner_ = sooner;
    const Deadline deadline = wakes_at_;
    lock.unlock();
    co_await wait({.event = &sooner, .deadline = deadline});
  }
}

}  // namespace troth::detail
