#include "coordinator/control/server.hpp"

#include "coordinator/control/service.hpp"

namespace troth::control {
namespace {

constexpr Duration client_patience{10'000};
constexpr std::size_t longest_request = std::size_t{1} << 20U;

/// One line in. Then lines of progress, and one with the answer. A client that leaves interrupts nothing.
Task<> serve(const Context& context, Socket client) {
  const std::optional<std::string> line = co_await client.read_line(after(client_patience), longest_request);
  if (!line) co_return;
  const Json request = Json::parse(*line, nullptr, false);
  const OnProgress on_progress = [&](std::size_t done, std::size_t total) {
    client.write_line(dump(Json::array({done, total})));
  };
  const Json result = co_await answer(context, request, on_progress);
  client.write_line(dump(result));
  co_await client.flush(after(client_patience));
}

Task<> accept_clients(const Context& context, Socket listener, Errands& background) {
  for (;;) {
    Socket client = co_await listener.accept();
    background.spawn(serve(context, std::move(client)));
  }
}

}  // namespace

void start_server(const Context& context, const Address& address, Errands& background, const Log& log) {
  try {
    background.spawn(accept_clients(context, Socket::listen(address), background));
  } catch (const ResourceError& error) {
    log.warn(std::string{error.what()} +
             "\nhint: the troth command will work only while this process is stopped");
  }
}

}  // namespace troth::control
