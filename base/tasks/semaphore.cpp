#include <troth/semaphore.hpp>

#include <algorithm>

namespace troth {

/// A place in the line. It is given up however the waiting task ends, also if it is abandoned.
class Semaphore::Waiter {
 public:
  /// Needs the semaphore's mutex held.
  Waiter(Semaphore& semaphore, Deadline deadline, const Event* interrupt)
      : semaphore_(semaphore),
        place_(semaphore.waiters_.insert(semaphore.waiters_.end(), {granted_, deadline, interrupt})) {}
  Waiter(const Waiter&) = delete;
  Waiter& operator=(const Waiter&) = delete;
  ~Waiter() {
    if (!left_) leave().reset();
  }

  [[nodiscard]] const Event& granted() const { return granted_; }

  Permit leave() {
    const std::lock_guard lock{semaphore_.mutex_};
    left_ = true;
    if (granted_.is_set()) return Permit{&semaphore_};
    semaphore_.waiters_.erase(place_);
    return nullptr;
  }

 private:
  Semaphore& semaphore_;
  Event granted_;
  std::list<Place>::iterator place_;
  bool left_ = false;
};

Task<Semaphore::Permit> Semaphore::acquire(Deadline deadline, const Event* interrupt) {
  std::unique_lock lock{mutex_};
  if (free_ > 0) {
    --free_;
    co_return Permit{this};
  }
  Waiter waiter{*this, deadline, interrupt};
  lock.unlock();
  co_await wait({.event = &waiter.granted(), .interrupt = interrupt, .deadline = deadline});
  co_return waiter.leave();
}

Semaphore::Permit Semaphore::try_acquire() {
  const std::lock_guard lock{mutex_};
  if (free_ == 0) return nullptr;
  --free_;
  return Permit{this};
}

void Semaphore::give_back() noexcept {
  const std::lock_guard lock{mutex_};
  // One that is past its limit would have left by now, unless it is no longer being resumed.
  const auto next = std::ranges::find_if(waiters_, [](const Place& place) {
    return (place.interrupt == nullptr || !place.interrupt->is_set()) &&
           Deadline::clock::now() < place.deadline;
  });
  if (next == waiters_.end()) {
    ++free_;
    return;
  }
  next->granted.set();
  waiters_.erase(next);
}

}  // namespace troth
