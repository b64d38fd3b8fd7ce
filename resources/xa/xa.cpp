#include <troth/xa.hpp>

#include "resources/xa/association.hpp"
#include "resources/xa/resource_manager.hpp"

#include <dlfcn.h>

namespace troth {
namespace {

using xa::Association;

class XaBranch final : public Branch {
 public:
  XaBranch(Resource& resource, BranchContext given, xa::ResourceManager& manager)
      : Branch(resource, std::move(given)),
        manager_(manager),
        association_(std::make_shared<Association>(
            manager.entries(), context().autocommit ? std::nullopt : std::optional{context().xid})) {}
  ~XaBranch() override {
    if (take_over()) manager_.roll_back_later(context().xid);
  }

  Task<std::shared_ptr<Association>> association() {
    co_await manager_.hold_open();
    co_return association_;
  }

  [[nodiscard]] std::exception_ptr failure() override { return association_->failure(); }

  Task<Work> end_work() override {
    const Association::State state = association_->close();
    if (state == Association::State::working) {
      throw IllegalState{
          "the transaction was committed inside Xa::Session::run, and rolled back\nhint: commit after that "
          "returns"};
    }
    is_unprepared_ = state == Association::State::idle;
    co_return Work{is_unprepared_, true, manager_.entries()->identity()};
  }

  Task<std::string> prepare() override {
    const int code = co_await manager_.call(&xa_switch_t::xa_prepare_entry, context().xid);
    only_read_ = code == XA_RDONLY;
    is_unprepared_ = code != XA_OK && !only_read_ && !xa::is_rollback(code);
    if (code == XA_OK || only_read_) co_return "";
    const std::exception_ptr error = std::make_exception_ptr(manager_.entries()->error("xa_prepare", code));
    if (xa::is_rollback(code) || code == XAER_NOTA) throw Refusal{error};
    std::rethrow_exception(error);
  }

  Task<> commit_one_phase() override {
    if (!std::exchange(is_unprepared_, false)) co_return;
    const int code = co_await end_unprepared(&xa_switch_t::xa_commit_entry, TMONEPHASE);
    if (code == XA_HEURCOM || code == XA_HEURRB) co_await manager_.forget(context().xid);
    if (code == XA_OK || code == XA_HEURCOM) co_return;
    const std::exception_ptr error = std::make_exception_ptr(manager_.entries()->error("xa_commit", code));
    if (xa::is_rollback(code) || code == XA_HEURRB || code == XAER_NOTA) throw Refusal{error};
    if (xa::is_heuristic(code)) {
      // It stays listed, so `troth status` shows it until an operator has resolved it.
      const std::string id = to_string(context().xid.transaction);
      throw Heuristic{
          "transaction " + id + " may have committed in part: " + describe(error) + "\nhint: check the data",
          id, Cause{error, resource().name(), xa::name_of(code)}};
    }
    is_unprepared_ = true;  // If it still exists, it holds locks.
    std::rethrow_exception(error);
  }

  Task<> rollback() override {
    if (!take_over()) co_return;
    const int code = co_await end_unprepared(&xa_switch_t::xa_rollback_entry, TMNOFLAGS);
    if (code == XA_HEURRB) co_await manager_.forget(context().xid);
    if (code != XA_OK && code != XA_HEURRB && code != XAER_NOTA && !xa::is_rollback(code))
      throw manager_.entries()->error("xa_rollback", code);
  }

  Task<Ending> commit_prepared() override { return finish(Ending::committed); }
  Task<Ending> rollback_prepared() override { return finish(Ending::rolled_back); }

 private:
  /// Whether there is unprepared work, which the caller must now roll back.
  bool take_over() {
    return std::exchange(is_unprepared_, false) || association_->close() == Association::State::idle;
  }

  /// No scan lists an unprepared branch, so if the entry is not called, this one must still roll it back.
  Task<int> end_unprepared(xa::Switch::Entry entry, long flags) {
    try {
      co_return co_await manager_.call(entry, context().xid, flags);
    } catch (const Refusal&) {
      is_unprepared_ = true;
      throw;
    }
  }

  Task<Ending> finish(Ending intent) {
    if (only_read_) co_return intent;
    co_return co_await manager_.finish(context().xid, intent);
  }

  xa::ResourceManager& manager_;
  std::shared_ptr<Association> association_;
  bool is_unprepared_ = false;
  bool only_read_ = false;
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
  scan.prepared = co_await manager_->recover();
  co_return scan;
}

Task<Ending> Xa::commit(const Xid& xid) { return manager_->finish(xid, Ending::committed); }
Task<Ending> Xa::rollback(const Xid& xid) { return manager_->finish(xid, Ending::rolled_back); }
Task<> Xa::acknowledge(const Xid& xid) { return manager_->forget(xid); }

std::optional<Cause> Xa::diagnose(const std::exception_ptr& error) const {
  try {
    std::rethrow_exception(error);
  } catch (const XaError& failure) {
    return Cause{error, "", xa::name_of(failure.code()),
                 failure.code() == XA_RBDEADLOCK || failure.code() == XA_RBTRANSIENT};
  } catch (...) {
    return std::nullopt;
  }
}

}  // namespace troth
