#include <troth/scope.hpp>

#include "coordinator/scopes/frame.hpp"

#include <algorithm>
#include <random>

namespace troth {

using detail::Frame;

Scope::Scope(std::shared_ptr<Frame> frame) : frame_(std::move(frame)) { frame_->set_scope(this); }

Scope::Scope(Scope&& other) noexcept : frame_(std::move(other.frame_)) {
  if (frame_) frame_->set_scope(this);
}

Scope::~Scope() {
  if (frame_) frame_->abandon();
}

Frame& Scope::frame() const {
  if (!frame_) throw IllegalState{"the scope was moved from\nhint: use the one that it was moved to"};
  frame_->refuse_if_inherited();
  return *frame_;
}

Enlistment Scope::enlist(Resource& resource) { return frame().enlist(resource); }

Task<> Scope::async_commit() {
  frame().check_caller_may_end();
  co_await frame_->commit();
}

Task<> Scope::async_rollback() {
  frame().check_caller_may_end();
  co_await frame_->rollback(nullptr);
}

void Scope::set_rollback_only() { frame().set_rollback_only(); }

std::string Scope::id() const { return has_transaction() ? to_string(frame_->transaction().id()) : ""; }
const std::string& Scope::name() const { return frame().transaction().name(); }
const std::vector<std::string>& Scope::labels() const { return frame().transaction().labels(); }
Isolation Scope::isolation() const { return frame().transaction().isolation(); }
bool Scope::is_read_only() const { return frame().transaction().read_only(); }
bool Scope::has_transaction() const { return frame().role() != Frame::Role::none; }
bool Scope::is_new() const { return frame().role() == Frame::Role::began; }
bool Scope::has_savepoint() const { return frame().role() == Frame::Role::savepoint; }
bool Scope::is_rollback_only() const { return frame().is_rollback_only(); }
bool Scope::is_completed() const { return !frame().is_open(); }

Task<Savepoint> Scope::async_create_savepoint() { co_return co_await frame().create_savepoint(); }
Task<> Scope::async_rollback_to(Savepoint savepoint) { return frame().rollback_to(savepoint); }
Task<> Scope::async_release(Savepoint savepoint) { return frame().release(savepoint); }

std::any& Scope::bind_any(std::string key, std::any value) {
  return frame().check_transaction("keep a value").bind(std::move(key), std::move(value));
}

std::any* Scope::find_any(std::string_view key) { return frame().transaction().bound(key); }

void Scope::add_callbacks(Callbacks callbacks) {
  frame().check_transaction("take callbacks").callbacks().add(std::move(callbacks));
}

Handoff Scope::hand_off(SourceLine where) { return Handoff{frame().open_for_worker(where)}; }

Handoff::~Handoff() {
  if (frame_) frame_->withdraw();
}

Scope Handoff::take() {
  if (!frame_) throw IllegalState{"a handoff runs once\nhint: call Scope::hand_off for each piece of work"};
  frame_->refuse_if_inherited();
  return detail::ScopeAccess::make(std::move(frame_));
}

Enlistment Enlistment::for_caller() const { return {frame_->check_use().shared_from_this(), *enlisted_}; }
Task<Semaphore::Permit> Enlistment::take_turn() const { return frame_->take_turn(*enlisted_); }
void Enlistment::keep_on_this_thread() const {
  if (frame_->check_use().transaction().settle_threads(detail::ScopedTransaction::Threads::one)) return;
  throw IllegalState{"resource " + quote(enlisted_->resource.name()) +
                     " must stay on one thread for this, and " + frame_->title() +
                     " has workers\nhint: use the session's own calls, which take turns"};
}

void Enlistment::keep_with_scope(std::shared_ptr<const void> thing) const {
  frame_->check_use().keep(std::move(thing));
}

Resource& Enlistment::resource() const {
  frame_->check_use();
  return enlisted_->resource;
}
Enlistment Enlistment::beside(Resource& other) const { return frame_->check_use().enlist(other); }
Branch& Enlistment::branch() const { return *enlisted_->branch; }

void Enlistment::step_failed() const {
  frame_->transaction().note_error(std::current_exception());
  frame_->transaction().throw_if_aborted();
}

namespace detail {

Task<> ScopeAccess::body_returned(Scope& scope, bool a_failure) {
  return scope.frame().body_returned(a_failure);
}

Task<> ScopeAccess::body_threw(Scope& scope, const Options& options, std::exception_ptr error) {
  // A child's own exception passes through a scope that it inherited.
  return (scope.frame_ ? *scope.frame_ : scope.frame()).body_threw(options, std::move(error));
}

std::optional<Duration> ScopeAccess::retry_pause(const Scope& scope, const Options& options, int attempt) {
  const Retry& retry = options.retry;
  if (attempt >= retry.attempts || !scope.frame_ || scope.frame_->is_inherited()) return std::nullopt;
  if (!scope.frame().is_worth_retrying()) return std::nullopt;
  Duration limit = retry.first_pause;
  for (int i = 1; i < attempt && limit < retry.longest_pause; ++i) limit *= 2;
  std::random_device jitter;  // It has no state that forked workers could share.
  return Duration{
      std::uniform_int_distribution<Duration::rep>{0, std::min(limit, retry.longest_pause).count()}(jitter)};
}

}  // namespace detail
}  // namespace troth
