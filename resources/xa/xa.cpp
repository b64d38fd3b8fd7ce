#include <troth/xa.hpp>

#include "resources/xa/association.hpp"
#include "resources/xa/resource_manager.hpp"

#include <dlfcn.h>

namespace troth {
namespace {

using xa::Answer;
using xa::Association;
using xa::Fate;

class XaBranch final : public Branch {
 public:
  XaBranch(Resource& resource, BranchContext given, xa::ResourceManager& manager)
      : Branch(resource, std::move(given)),
        manager_(manager),
        association_(std::make_shared<Association>(
            manager.entries(), manager.loose_ends(),
            context().autocommit ? std::nullopt : std::optional{context().xid})) {}
  ~XaBranch() override {
    close();
    if (state_ == State::unprepared) manager_.loose_ends()->owe(context().xid, xa::Debt::rollback, nullptr);
    if (state_ == State::committing)
      manager_.loose_ends()->owe(context().xid, xa::Debt::after_doubt, nullptr);
  }

  Task<std::shared_ptr<Association>> association() {
    co_await manager_.hold_open();
    co_return association_;
  }

  [[nodiscard]] std::exception_ptr failure() override { return association_->failure(); }

  Task<Work> end_work() override {
    if (close() == Association::State::working) {
      throw IllegalState{
          "the transaction was committed inside Xa::Session::run, and rolled back\nhint: commit after that "
          "returns"};
    }
    // Work on another thread may have failed since the coordinator asked.
    if (const std::exception_ptr error = failure()) std::rethrow_exception(error);
    co_return Work{state_ == State::unprepared, true, manager_.entries()->identity()};
  }

  Task<std::string> prepare() override {
    const Answer vote = co_await manager_.vote(xa::Step::prepare, context().xid);
    Fate fate = vote.fate;
    // It may be prepared, and so have been ended heuristically. Only a rollback can tell.
    if (fate == Fate::unknown) fate = (co_await give_up()).fate;
    if (fate == Fate::only_read) {
      state_ = State::ended;
    } else if (fate == Fate::prepared || fate == Fate::committed || fate == Fate::mixed) {
      // A heuristic ending is a yes. Phase two meets it again, and it is reported if it is the wrong one.
      state_ = State::prepared;
    } else {
      if (fate == Fate::rolled_back) state_ = State::ended;
      if (vote.fate == Fate::unknown) std::rethrow_exception(vote.error);
      throw Refusal{vote.error};
    }
    co_return "";
  }

  Task<> commit_one_phase() override {
    if (state_ != State::unprepared) co_return;
    state_ = State::committing;
    const Answer answer = co_await manager_.vote(xa::Step::commit_one_phase, context().xid);
    if (answer.fate == Fate::unknown) {
      state_ = State::ended;
      co_await manager_.give_up_in_doubt(context().xid, answer.error);
      std::rethrow_exception(answer.error);
    }
    state_ = answer.fate == Fate::untouched || answer.fate == Fate::absent ? State::unprepared : State::ended;
    if (answer.fate == Fate::committed) co_return;
    // It stays listed, so `troth status` shows it until an operator has resolved it.
    if (answer.fate == Fate::mixed) throw heuristic(answer, "may have committed in part");
    throw Refusal{answer.error};
  }

  Task<> rollback() override {
    close();
    if (state_ == State::unprepared) {
      const Answer answer = co_await give_up();
      if (answer.fate == Fate::committed || answer.fate == Fate::mixed)
        throw heuristic(answer, "was to roll back, and may have committed in part");
    }
    if (state_ == State::given_up) std::rethrow_exception(error_);
  }

  Task<Ending> commit_prepared() override { return finish(Ending::committed); }
  Task<Ending> rollback_prepared() override { return finish(Ending::rolled_back); }

 private:
  enum class State {
    open,        ///< Threads may work in it.
    unprepared,  ///< It is this object's to roll back.
    prepared,
    committing,  ///< In one phase.
    given_up,    ///< Its rollback failed, and goes on in the background.
    ended,       ///< Or it never began, or the rest is no longer this object's to do.
  };

  Association::State close() {
    const Association::State found = association_->close();
    if (state_ == State::open) state_ = found == Association::State::idle ? State::unprepared : State::ended;
    return found;
  }

  Task<Answer> give_up() {
    Answer answer = co_await manager_.give_up(context().xid);
    state_ = xa::has_ended(answer.fate) ? State::ended : State::given_up;
    error_ = answer.error;
    co_return answer;
  }

  Task<Ending> finish(Ending intent) {
    if (state_ == State::ended) co_return intent;
    co_return co_await manager_.finish(context().xid, intent);
  }

  [[nodiscard]] Heuristic heuristic(const Answer& answer, const char* what) const {
    const std::string id = to_string(context().xid.transaction);
    return {"transaction " + id + " " + what + ": " + describe(answer.error) + "\nhint: check the data", id,
            Cause{answer.error, resource().name(), xa::name_of(answer.code.value_or(XA_HEURHAZ))}};
  }

  xa::ResourceManager& manager_;
  std::shared_ptr<Association> association_;
  State state_ = State::open;
  std::exception_ptr error_;  // Why it was given up.
};

}  // namespace

void Xa::Session::associate(const std::function<void()>& work) const {
  const auto throw_if_aborted = [&] { enlistment_.call<XaBranch>([](XaBranch& /*branch*/) {}); };
  const auto association =
      block_on(enlistment_.start<XaBranch>([](XaBranch& branch) { return branch.association(); }));
  const bool has_run = association->run(work);
  throw_if_aborted();
  if (!has_run) throw IllegalState{"a session was used while its transaction was ending"};
}

Xa::Xa(ResourceContext context, const xa_switch_t& entries, const XaOptions& options)
    : Resource(std::move(context)),
      manager_(std::make_unique<xa::ResourceManager>(this->context(), entries, options)) {}

Xa::~Xa() = default;

const xa_switch_t& Xa::load(const std::string& library, const std::string& symbol) {
  void* const handle = ::dlopen(library.c_str(), RTLD_NOW);
  if (handle == nullptr) {
    throw ConfigError{"cannot load " + printable(::dlerror()) +  // NOLINT(concurrency-mt-unsafe)
                      "\nhint: install the vendor's library, or give its path"};
  }
  const void* const entries = ::dlsym(handle, symbol.c_str());
  if (entries == nullptr) {
    throw ConfigError{quote(library) + " has no symbol " + quote(symbol) +
                      "\nhint: give the name of its xa_switch_t"};
  }
  return *static_cast<const xa_switch_t*>(entries);
}

std::unique_ptr<Branch> Xa::begin(BranchContext context) {
  return std::make_unique<XaBranch>(*this, std::move(context), *manager_);
}

Task<Scan> Xa::scan(const ScanRequest& /*request*/) {
  Scan scan{.server = manager_->entries()->identity()};
  scan.prepared = co_await manager_->scan();
  co_return scan;
}

Task<Ending> Xa::commit(const Xid& xid) { return manager_->finish(xid, Ending::committed); }
Task<Ending> Xa::rollback(const Xid& xid) { return manager_->finish(xid, Ending::rolled_back); }
Task<> Xa::acknowledge(const Xid& xid) { return manager_->forget(xid); }

std::optional<Cause> Xa::diagnose(const std::exception_ptr& error) const {
  try {
    std::rethrow_exception(error);
  } catch (const XaError& failure) {
    return Cause{
        error, "", xa::name_of(failure.code()),
        failure.code() == XA_RBDEADLOCK || failure.code() == XA_RBTRANSIENT,
        failure.code() == XAER_RMFAIL || failure.code() == XA_RBCOMMFAIL ? Outage::down : Outage::none};
  } catch (...) {
    return std::nullopt;
  }
}

}  // namespace troth
