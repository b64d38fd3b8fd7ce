#include <troth/semaphore.hpp>

namespace troth {

/// A place in the line. It is given up however the waiting task ends, also if it is abandoned.
class Semaphore::Waiter {
 public:
  /// Needs the semaphore's mutex held.
  explicit Waiter(Semaphore& semaphore)
      : semaphore_(semaphore), place_(semaphore.waiters_.insert(semaphore.waiters_.end(), granted_)) {}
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
  std::list<Event>::iterator place_;
  bool left_ = false;
};

Task<Semaphore::Permit> Semaphore::acquire(Deadline deadline, const Event* interrupt) {
  std::unique_lock lock{mutex_};
  if (free_ > 0) {
    --free_;
    co_return Permit{this};
  }
  Waiter waiter{*this};
  lock.unlock();
  co_await wait({.event = &waiter.granted(), .interrupt = interrupt, .deadline = deadline});
  co_return waiter.leave();
}

void Semaphore::give_back() noexcept {
  const std::lock_guard lock{mutex_};
  if (waiters_.empty()) {
    ++free_;
    return;
  }
  waiters_.front().set();
  waiters_.pop_front();
}

}  // namespace troth
