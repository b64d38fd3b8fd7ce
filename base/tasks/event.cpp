#include "base/tasks/driver.hpp"

#include <atomic>
#include <mutex>

namespace troth {

struct Event::State {
  std::atomic<bool> set = false;
  std::mutex mutex;
  std::vector<detail::Waker*> wakers;
};

Event::Event() : state_(std::make_shared<State>()) {}

void Event::set() const noexcept {
  // A waiter that sees the flag may destroy this very object.
  const std::shared_ptr<State> state = state_;
  const std::lock_guard lock{state->mutex};
  if (state->set.exchange(true)) return;
  for (detail::Waker* waker : state->wakers) waker->wake();
}

bool Event::is_set() const noexcept { return state_->set; }

namespace detail {

Subscription::Subscription(const std::vector<Fiber*>& waiting, Waker& waker) : waker_(waker) {
  for (const Fiber* fiber : waiting) {
    for (const Event* event : {fiber->wait->event, fiber->wait->interrupt}) {
      if (event != nullptr) events_.push_back(*event);
    }
  }
  for (const Event& event : events_) {
    const std::lock_guard lock{event.state_->mutex};
    event.state_->wakers.push_back(&waker_);
    if (event.is_set()) waker_.wake();
  }
}

Subscription::~Subscription() {
  for (const Event& event : events_) {
    const std::lock_guard lock{event.state_->mutex};
    std::erase(event.state_->wakers, &waker_);
  }
}

}  // namespace detail
}  // namespace troth
