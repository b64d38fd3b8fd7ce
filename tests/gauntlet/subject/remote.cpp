#include "tests/gauntlet/subject/remote.hpp"

#include "examples/http/http.hpp"
#include "tests/gauntlet/subject/actions.hpp"
#include "tests/gauntlet/subject/blocking_form.hpp"
#include "tests/gauntlet/subject/coroutine_form.hpp"
#include "tests/gauntlet/subject/events.hpp"

#include <troth/service.hpp>

#include <boost/asio/co_spawn.hpp>
#include <boost/asio/use_future.hpp>

#include <cstdlib>

namespace gauntlet {
namespace {

constexpr const char* token_header = "Troth-Transaction";
constexpr const char* receipt_header = "Troth-Receipt";
/// What the history knows the calling transaction by.
constexpr const char* caller_header = "Gauntlet-Caller";
constexpr unsigned status_ok = 200;
constexpr unsigned status_failed_as_planned = 409;
/// For the service's account of its timeout.
constexpr troth::Duration wait_past_deadline{200};

std::string url_of(const std::string& service) {
  const char* url = std::getenv(("GAUNTLET_URL_" + service).c_str());
  if (url == nullptr) throw std::logic_error{"service " + service + " has no url"};
  return url;
}

/// Gives the first reply.
http::Response deliver(const Step& step, const troth::Service::Call& call, const std::string& caller) {
  http::Request message{step.text, {{token_header, call.token()}, {caller_header, caller}}, step.body};
  if (step.hangs_up) message.headers["Connection"] = "close";
  const auto post = [&] {
    return http::post(url_of(step.resource), message, call.deadline() + wait_past_deadline);
  };
  http::Response response = post();
  try {
    for (int sent = 1; sent < step.count; ++sent) post();
  } catch (const std::runtime_error&) {
    // Nobody waits for the reply to a copy.
  }
  return response;
}

troth::Task<> exchange(const Step& step, troth::Service::Call call, std::string caller) {
  const auto send = [&] { return deliver(step, call, caller); };
  http::Response response;
  try {
    response = co_await troth::offload(send);
  } catch (const std::runtime_error&) {
    emit("unanswered", {{"id", caller}, {"service", step.resource}});
    throw;
  }
  try {
    troth::Task<> returning = call.async_returned(response.header(receipt_header));
    co_await std::move(returning);
  } catch (const troth::ServiceError&) {
    if (response.status == status_failed_as_planned) throw PlannedFailure{};
    throw;
  }
}

bool is_planned(const std::exception_ptr& error) {
  try {
    if (error) std::rethrow_exception(error);
  } catch (const PlannedFailure&) {
    return true;
  } catch (...) {
    // The receipt has it.
  }
  return false;
}

troth::CallReceipt join(troth::Manager& manager, const http::Request& message,
                        const boost::asio::any_io_executor& loop) {
  const Step step = parse_step(message.body);
  const std::string token = message.header(token_header);
  const auto report = [&](const troth::Scope& scope) {
    emit("joined", {{"id", scope.id()}, {"caller", message.header(caller_header)}});
  };
  if (!step.is_coroutine) {
    return manager.join(token, step.options, [&](troth::Scope& scope) {
      report(scope);
      play(manager, scope, step.steps);
    });
  }
  const auto body = [&](troth::Scope& scope) {
    report(scope);
    return async_play(manager, scope, step.steps);
  };
  return boost::asio::co_spawn(loop, troth::async_join(manager, token, step.options, body),
                               boost::asio::use_future)
      .get();
}

}  // namespace

bool has_services() { return true; }

troth::Task<> request(troth::Manager& manager, troth::Scope& scope, const Step& step) {
  const auto session = scope.on(manager.get<troth::Service>(step.resource));
  troth::Service::Call call = co_await session.async_call();
  std::string caller = scope.has_transaction() ? scope.id() : step.values.at(0);
  troth::Task<> exchanging = exchange(step, std::move(call), std::move(caller));
  try {
    co_await std::move(exchanging);
  } catch (const std::runtime_error&) {
    if (!step.ignores_failure) throw;
  }
}

std::shared_ptr<void> take_requests(troth::Manager& manager, const std::string& address,
                                    const boost::asio::any_io_executor& loop) {
  return std::make_shared<http::Server>(address, [&manager, loop](const http::Request& message) {
    const troth::CallReceipt receipt = join(manager, message, loop);
    const unsigned status = is_planned(receipt.error()) ? status_failed_as_planned : status_ok;
    return http::Response{status, {{receipt_header, receipt.text()}}};
  });
}

}  // namespace gauntlet
