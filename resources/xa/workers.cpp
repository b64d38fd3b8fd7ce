#include "resources/xa/workers.hpp"

#include <algorithm>
#include <condition_variable>
#include <deque>
#include <list>
#include <mutex>
#include <thread>

namespace troth::xa {
namespace {

constexpr std::size_t most_stand_ins = 16;

}  // namespace

struct Workers::State {
  /// How many threads there may be now.
  [[nodiscard]] std::size_t allowed() const {
    const Deadline now = Deadline::clock::now();
    const auto stuck = std::ranges::count_if(running, [&](Deadline deadline) { return deadline <= now; });
    return most + std::min(static_cast<std::size_t>(stuck), most_stand_ins);
  }

  std::size_t most = 0;
  std::function<void()> farewell;
  std::mutex mutex;
  std::condition_variable changed;
  std::deque<std::pair<std::function<void()>, Deadline>> jobs;
  std::list<Deadline> running;
  std::list<std::thread> threads;
  std::size_t ended = 0;
  bool is_closing = false;
};

Workers::Workers(std::size_t most, std::function<void()> farewell) : state_(std::make_shared<State>()) {
  state_->most = most;
  state_->farewell = std::move(farewell);
}

Workers::~Workers() {
  dismiss();
  std::unique_lock lock{state_->mutex};
  const bool all_have_ended = state_->ended == state_->threads.size();
  std::list<std::thread> threads = std::exchange(state_->threads, {});
  lock.unlock();
  for (std::thread& thread : threads) all_have_ended ? thread.join() : thread.detach();
}

void Workers::dismiss() {
  const std::lock_guard lock{state_->mutex};
  state_->is_closing = true;
  state_->changed.notify_all();
}

void Workers::await_end(Deadline deadline) {
  std::unique_lock lock{state_->mutex};
  state_->changed.wait_until(lock, deadline, [&] { return state_->ended == state_->threads.size(); });
}

void Workers::post(std::function<void()> job, Deadline deadline) {
  const std::lock_guard lock{state_->mutex};
  // Nobody waits for these any more, and they would pile up while every thread is stuck.
  while (!state_->jobs.empty() && state_->jobs.front().second <= Deadline::clock::now())
    state_->jobs.pop_front();
  // The thread comes first. If it cannot start, no job is left that its caller takes for refused.
  if (state_->threads.size() < std::min(state_->allowed(), state_->running.size() + state_->jobs.size() + 1))
    state_->threads.emplace_back([state = state_] { serve(*state); });
  state_->jobs.emplace_back(std::move(job), deadline);
  state_->changed.notify_one();
}

void Workers::serve(State& state) {
  std::unique_lock lock{state.mutex};
  bool is_spare = false;
  while (!is_spare) {
    state.changed.wait(lock, [&] { return !state.jobs.empty() || state.is_closing; });
    if (state.jobs.empty()) break;
    auto [job, deadline] = std::move(state.jobs.front());
    state.jobs.pop_front();
    const auto place = state.running.insert(state.running.end(), deadline);
    lock.unlock();
    std::exchange(job, nullptr)();
    lock.lock();
    state.running.erase(place);
    is_spare = !state.is_closing && state.threads.size() > state.allowed();
  }
  if (is_spare) {
    const auto own = std::ranges::find(state.threads, std::this_thread::get_id(), &std::thread::get_id);
    own->detach();
    state.threads.erase(own);
  }
  lock.unlock();
  state.farewell();
  lock.lock();
  if (!is_spare) ++state.ended;
  state.changed.notify_all();
}

}  // namespace troth::xa
