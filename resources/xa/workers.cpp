#include "resources/xa/workers.hpp"

#include <condition_variable>
#include <deque>
#include <list>
#include <mutex>
#include <thread>

namespace troth::xa {

struct Workers::State {
  std::size_t most = 0;
  std::mutex mutex;
  std::condition_variable changed;
  std::deque<std::function<void()>> jobs;
  std::list<std::thread> threads;
  std::size_t busy = 0;
  bool is_closing = false;
};

Workers::Workers(std::size_t most) : state_(std::make_shared<State>()) { state_->most = most; }

Workers::~Workers() {
  constexpr Duration patience{2000};
  std::unique_lock lock{state_->mutex};
  state_->is_closing = true;
  state_->changed.notify_all();
  const bool all_are_free =
      state_->changed.wait_for(lock, patience, [&] { return state_->jobs.empty() && state_->busy == 0; });
  lock.unlock();
  for (std::thread& thread : state_->threads) all_are_free ? thread.join() : thread.detach();
}

void Workers::post(std::function<void()> job) {
  const std::lock_guard lock{state_->mutex};
  state_->jobs.push_back(std::move(job));
  if (state_->threads.size() < std::min(state_->most, state_->busy + state_->jobs.size()))
    state_->threads.emplace_back([state = state_] { serve(*state); });
  state_->changed.notify_one();
}

void Workers::serve(State& state) {
  for (std::unique_lock lock{state.mutex};;) {
    state.changed.wait(lock, [&] { return !state.jobs.empty() || state.is_closing; });
    if (state.jobs.empty()) return;
    std::function<void()> job = std::move(state.jobs.front());
    state.jobs.pop_front();
    ++state.busy;
    lock.unlock();
    std::exchange(job, nullptr)();
    lock.lock();
    --state.busy;
    if (state.is_closing) state.changed.notify_all();
  }
}

}  // namespace troth::xa
