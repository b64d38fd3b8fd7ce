#include <troth/service.hpp>

#include "base/url_text.hpp"
#include "resources/service/branch.hpp"

#include <sstream>

namespace troth {
namespace {

using service::ServiceBranch;

Task<Ending> recover(service::Link& link, Xid xid, Ending word) {
  Task<Ending> step = link.finish(xid, word, link.scanned_journal(), "");
  const Ending ending = co_await std::move(step);
  link.settle(xid);
  co_return ending;
}

Task<ServiceBranch::Issued> issue(ServiceBranch& branch) { co_return branch.issue_token(); }

Task<> take(ServiceBranch& branch, std::uint64_t call, std::string receipt) {
  branch.take_receipt(call, receipt);
  co_return;
}

}  // namespace

Task<Service::Call> Service::Session::async_call() const {
  const auto wrap = [](Enlistment enlistment, Task<ServiceBranch::Issued> step) -> Task<Call> {
    ServiceBranch::Issued issued = co_await std::move(step);
    Call call;
    call.enlistment_ = std::move(enlistment);
    call.number_ = issued.number;
    call.token_ = std::move(issued.token);
    call.deadline_ = issued.deadline;
    co_return call;
  };
  return wrap(enlistment_, enlistment_.start<ServiceBranch>(&issue));
}

Task<> Service::Call::async_returned(std::string receipt) const {
  if (!enlistment_) throw IllegalState{"the call is empty\nhint: get one from Service::Session::call"};
  return enlistment_->start<ServiceBranch>([number = number_, text = std::move(receipt)](
                                               ServiceBranch& branch) { return take(branch, number, text); });
}

Service::Service(ResourceContext context, const std::string& url, const ServiceOptions& options)
    : Resource(std::move(context)), link_(std::make_unique<service::Link>(this->context(), url, options)) {}

Service::~Service() = default;

std::unique_ptr<Branch> Service::begin(BranchContext context) {
  return std::make_unique<ServiceBranch>(*this, std::move(context), *link_);
}

Task<Scan> Service::scan(const ScanRequest& request) { return link_->scan(request); }
Task<Ending> Service::commit(const Xid& xid) { return recover(*link_, xid, Ending::committed); }
Task<Ending> Service::rollback(const Xid& xid) { return recover(*link_, xid, Ending::rolled_back); }

Task<Ending> Service::inquire(const Participant& participant) {
  std::istringstream words{participant.receipt};
  wire::Request request{.action = wire::Action::inquire};
  for (std::string part; words >> part;) request.parts.push_back(part);
  if (request.parts.empty()) co_return Ending::unknown;
  request.journal = participant.server.substr(calls::server_prefix.size());
  Task<wire::Reply> asking = link_->ask(std::move(request));
  const wire::Reply reply = co_await std::move(asking);
  co_return reply.ending.value();
}

Task<> Service::acknowledge(const Xid& xid) {
  wire::Request request{.action = wire::Action::acknowledge, .xid = xid};
  Task<wire::Reply> asking = link_->ask(std::move(request));
  co_await std::move(asking);
}

Task<std::vector<Check>> Service::examine() {
  std::vector<Check> checks = co_await Resource::examine();
  if (!link_->url().is_secure && !detail::is_loopback(link_->url().address.host)) {
    checks.push_back({Check::Level::note, "its requests are signed, and not encrypted",
                      "to hide the ids and errors in them, use https"});
  }
  co_return checks;
}

std::optional<Cause> Service::diagnose(const std::exception_ptr& error) const {
  try {
    std::rethrow_exception(error);
  } catch (const ServiceError& failure) {
    if (failure.cause().resource != name()) return std::nullopt;
    Cause cause = failure.cause();
    cause.error = error;
    return cause;
  } catch (...) {
    return std::nullopt;
  }
}

void Service::stop() noexcept { link_->stop(); }

}  // namespace troth
