#include "coordinator/commit/postponements.hpp"

#include <utility>

namespace troth::detail {

bool Postponements::add(Enlisted& enlisted, std::shared_ptr<const PostponedCall> call,
                        const std::function<std::size_t()>& depth) {
  const std::size_t bytes = call->bytes();
  const std::lock_guard lock{mutex_};
  if (!is_open_ || bytes > room_ - bytes_) return false;
  calls_.push_back({&enlisted, std::move(call), depth()});
  bytes_ += bytes;
  return true;
}

void Postponements::return_to(std::size_t depth) {
  const std::lock_guard lock{mutex_};
  for (; !calls_.empty() && calls_.back().depth >= depth; calls_.pop_back())
    bytes_ -= calls_.back().call->bytes();
}

void Postponements::release(std::size_t depth) {
  const std::lock_guard lock{mutex_};
  for (auto call = calls_.rbegin(); call != calls_.rend() && call->depth >= depth; ++call)
    call->depth = depth - 1;
}

std::vector<Postponements::Call> Postponements::calls() const {
  const std::lock_guard lock{mutex_};
  return calls_;
}

std::size_t Postponements::bytes() const {
  const std::lock_guard lock{mutex_};
  return bytes_;
}

std::vector<Postponements::Call> Postponements::close() {
  const std::lock_guard lock{mutex_};
  is_open_ = false;
  bytes_ = 0;
  return std::exchange(calls_, {});
}

}  // namespace troth::detail
