#pragma once

#include "resources/xa/loose_ends.hpp"

namespace troth::xa {

/// A branch's ties to the threads that work in it. Thread-safe.
///
/// A thread is tied only for the length of one `run`. So nothing migrates, and between calls any thread can
/// end the branch. This may outlive the branch, because its user's code runs without the branch's turn.
class Association {
 public:
  /// With no Xid there is no transaction.
  Association(std::shared_ptr<Switch> entries, std::shared_ptr<LooseEnds> loose_ends, std::optional<Xid> xid)
      : switch_(std::move(entries)), loose_ends_(std::move(loose_ends)), xid_(std::move(xid)) {}

  /// Returns false, and does not call the work, if the branch has been closed.
  [[nodiscard]] bool run(const std::function<void()>& work);

  enum class State {
    untouched,
    idle,
    working,  ///< That thread rolls the branch back when its work returns.
    gone,
  };
  /// Lets no more work begin, and leaves an idle branch to the caller. Later calls give `gone`.
  [[nodiscard]] State close();

  [[nodiscard]] std::exception_ptr failure() const;

 private:
  [[nodiscard]] bool work_between_start_and_end(const std::function<void()>& work, bool may_reopen);
  [[nodiscard]] bool start(bool may_reopen);
  void stop_working();
  void end(const std::exception_ptr& error);
  void suspend();
  void resume();
  void require_ok(const char* entry, int code);
  void fail(const std::exception_ptr& error);

  std::shared_ptr<Switch> switch_;
  std::shared_ptr<LooseEnds> loose_ends_;
  std::optional<Xid> xid_;
  std::recursive_mutex turn_;  // Held by the thread that works.

  mutable std::mutex mutex_;
  State state_ = State::untouched;
  bool is_closed_ = false;
  std::exception_ptr failure_;
};

}  // namespace troth::xa
