#include <troth/scope.hpp>

#include "coordinator/scopes/callers.hpp"
#include "coordinator/scopes/ending.hpp"
#include "coordinator/scopes/propagation.hpp"

#include <algorithm>
#include <random>

namespace troth {

using detail::Frame;

namespace {

Task<> return_to(Frame& frame, Savepoint savepoint) {
  check_savepoint(frame, savepoint);
  detail::ScopedTransaction& transaction = frame.transaction();
  const std::size_t callbacks = co_await transaction.rollback_to(savepoint);
  transaction.throw_if_aborted();
  transaction.callbacks().complete(callbacks, Outcome::rolled_back, frame.callback_errors());
  frame.log_callback_errors();
}

Task<> let_go(Frame& frame, Savepoint savepoint) {
  check_savepoint(frame, savepoint);
  co_await frame.transaction().release(savepoint);
  frame.transaction().throw_if_aborted();
}

}  // namespace

Scope::Scope(std::shared_ptr<Frame> frame) : frame_(std::move(frame)) { frame_->scope = this; }

Scope::Scope(Scope&& other) noexcept : frame_(std::move(other.frame_)) {
  if (frame_) frame_->scope = this;
}

Scope::~Scope() {
  if (frame_) abandon(*frame_);
}

Frame& Scope::frame() const {
  if (!frame_) throw IllegalState{"the scope was moved from\nhint: use the one that it was moved to"};
  frame_->refuse_if_inherited();
  return *frame_;
}

Enlistment Scope::enlist(Resource& resource) {
  check_use(frame());
  return frame_->enlist(resource);
}

Task<> Scope::async_commit() {
  check_caller_may_end(frame());
  co_await detail::commit(*frame_);
}

Task<> Scope::async_rollback() {
  check_caller_may_end(frame());
  co_await detail::rollback(*frame_, nullptr);
}

void Scope::set_rollback_only() {
  check_transaction(frame(), "roll back");
  frame_->ask_for_rollback();
}

std::string Scope::id() const { return has_transaction() ? to_string(frame_->transaction().id()) : ""; }
std::string Scope::root_id() const {
  const detail::Superior* superior = frame().transaction().superior();
  return superior != nullptr ? superior->caller().root : id();
}
const std::string& Scope::name() const { return frame().transaction().name(); }
const std::vector<std::string>& Scope::labels() const { return frame().transaction().labels(); }
Isolation Scope::isolation() const { return frame().transaction().isolation(); }
bool Scope::is_read_only() const { return frame().transaction().read_only(); }
bool Scope::has_transaction() const { return frame().has_transaction(); }
bool Scope::is_new() const { return has_transaction() && frame_->as<detail::Owner>() != nullptr; }
bool Scope::has_savepoint() const { return frame().as<detail::Nested>() != nullptr; }
bool Scope::is_completed() const { return !frame().is_open(); }

bool Scope::is_rollback_only() const {
  const detail::ScopedTransaction& transaction = frame().transaction();
  return has_transaction() &&
         (frame_->asked_for_rollback() || transaction.mark() || transaction.abort_reason());
}

Task<Savepoint> Scope::async_create_savepoint() {
  check_caller_may_set_a_savepoint(frame());
  co_return co_await frame_->transaction().create_savepoint();
}

Task<> Scope::async_rollback_to(Savepoint savepoint) { return return_to(frame(), savepoint); }
Task<> Scope::async_release(Savepoint savepoint) { return let_go(frame(), savepoint); }

std::any& Scope::bind_any(std::string key, std::any value) {
  return check_transaction(frame(), "keep a value").bind(std::move(key), std::move(value));
}

std::any* Scope::find_any(std::string_view key) { return frame().transaction().bound(key); }

void Scope::add_callbacks(Callbacks callbacks) {
  check_transaction(frame(), "take callbacks").callbacks().add(std::move(callbacks));
}

Handoff Scope::hand_off(SourceLine where) { return Handoff{open_for_worker(frame(), where)}; }

Handoff::~Handoff() {
  if (frame_) frame_->end();
}

Scope Handoff::take() {
  if (!frame_) throw IllegalState{"a handoff runs once\nhint: call Scope::hand_off for each piece of work"};
  frame_->refuse_if_inherited();
  return detail::ScopeAccess::make(std::move(frame_));
}

Enlistment Enlistment::for_caller() const { return {check_use(*frame_).shared_from_this(), *enlisted_}; }

Task<Semaphore::Permit> Enlistment::take_turn() const {
  frame_->refuse_if_inherited();
  detail::Turns& turns = frame_->transaction().turns();
  Semaphore::Permit turn = turns.try_to_take(*enlisted_);
  if (!turn) turn = co_await turns.take(*enlisted_);
  check_place();
  co_return turn;
}

void Enlistment::check_place() const {
  Frame& frame = *frame_;
  frame.transaction().forget_returned_conflict();
  if (!frame.is_open())
    throw IllegalState{frame.title() + " ended before a call that was started in it could run"};
  if (frame.is_outside_the_nested_scope()) {
    throw IllegalState{
        frame.title() + " was used while another thread or coroutine has a nested scope open, which " +
        "could undo its work\nhint: do not run nested scopes beside other work of the transaction"};
  }
}

bool Enlistment::may_postpone() const { return frame_->transaction().turns().postponements().is_open(); }

Task<> Enlistment::keep_or_apply(Enlistment self, std::shared_ptr<const PostponedCall> call) {
  self.frame_->refuse_if_inherited();
  if (self.frame_->transaction().turns().postpone(*self.enlisted_, call, [&] { self.check_place(); }))
    co_return;
  const auto step = [&](Branch& branch) { return call->apply(branch); };
  co_await guarded<Branch>(self, step);
}

TransactionId Enlistment::transaction() const { return check_use(*frame_).transaction().id(); }

void Enlistment::keep_on_this_thread() const {
  if (check_use(*frame_).transaction().settle_threads(detail::ScopedTransaction::Threads::one)) return;
  throw IllegalState{"resource " + quote(enlisted_->resource.name()) +
                     " must stay on one thread for this, and " + frame_->title() +
                     " has workers\nhint: use the session's own calls, which take turns"};
}

void Enlistment::keep_with_scope(std::shared_ptr<const void> thing) const {
  check_use(*frame_).keep(std::move(thing));
}

Resource& Enlistment::resource() const {
  check_use(*frame_);
  return enlisted_->resource;
}
Enlistment Enlistment::beside(Resource& other) const { return check_use(*frame_).enlist(other); }
Branch& Enlistment::branch() const { return *enlisted_->branch; }

void Enlistment::step_failed() const {
  frame_->transaction().note_error(std::current_exception());
  frame_->transaction().throw_if_aborted();
}

namespace detail {

Task<> ScopeAccess::body_returned(Scope& scope, bool a_failure) {
  return detail::body_returned(scope.frame(), a_failure);
}

Task<> ScopeAccess::body_threw(Scope& scope, const Options& options, std::exception_ptr error) {
  // A child's own exception passes through a scope that it inherited.
  return detail::body_threw(scope.frame_ ? *scope.frame_ : scope.frame(), options, std::move(error));
}

std::optional<Duration> ScopeAccess::retry_pause(const Scope& scope, const Options& options, int attempt) {
  const Retry& retry = options.retry;
  if (attempt >= retry.attempts || !scope.frame_ || scope.frame_->is_inherited()) return std::nullopt;
  const auto* owner = scope.frame_->as<Owner>();
  if (owner == nullptr || !owner->is_worth_retrying()) return std::nullopt;
  Duration limit = retry.first_pause;
  for (int i = 1; i < attempt && limit < retry.longest_pause; ++i) limit *= 2;
  std::random_device jitter;  // It has no state that forked workers could share.
  return Duration{
      std::uniform_int_distribution<Duration::rep>{0, std::min(limit, retry.longest_pause).count()}(jitter)};
}

}  // namespace detail
}  // namespace troth
