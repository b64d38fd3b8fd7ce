#pragma once

#include <troth/scope.hpp>

#include <boost/asio/any_io_executor.hpp>

#include <memory>
#include <utility>

namespace troth::detail {

/// An executor under which a scope is the thread's innermost one, on whatever thread it runs its work.
class ScopedExecutor {
 public:
  ScopedExecutor(const boost::asio::any_io_executor& executor, std::shared_ptr<Frame> frame)
      : inner_(executor.target_type() == typeid(ScopedExecutor) ? executor.target<ScopedExecutor>()->inner_
                                                                : executor),
        frame_(std::move(frame)) {}

  template <class Work>
  void execute(Work work) const {
    inner_.execute([frame = frame_, bound = std::move(work)]() mutable {
      const Binding binding{std::move(frame)};
      std::move(bound)();
    });
  }

  template <class Property>
  auto query(const Property& property) const
      -> decltype(boost::asio::query(std::declval<const boost::asio::any_io_executor&>(), property)) {
    return boost::asio::query(inner_, property);
  }

  [[nodiscard]] ScopedExecutor require(boost::asio::execution::blocking_t::never_t never) const {
    return {boost::asio::require(inner_, never), frame_};
  }

  /// Asio falls back on `require` for a preference, and an executor that is erased only takes preferences.
  template <class Property>
  requires boost::asio::can_prefer_v<const boost::asio::any_io_executor&, Property>
  [[nodiscard]] ScopedExecutor require(const Property& property) const {
    return {boost::asio::prefer(inner_, property), frame_};
  }

  friend bool operator==(const ScopedExecutor& a, const ScopedExecutor& b) noexcept {
    return a.frame_ == b.frame_ && a.inner_ == b.inner_;
  }

 private:
  boost::asio::any_io_executor inner_;
  std::shared_ptr<Frame> frame_;
};

}  // namespace troth::detail
