#include "examples/checkout/http.hpp"

#include <boost/asio/ip/tcp.hpp>
#include <boost/beast/core/flat_buffer.hpp>
#include <boost/beast/http/read.hpp>
#include <boost/beast/http/string_body.hpp>
#include <boost/beast/http/write.hpp>

#include <iostream>
#include <thread>

namespace checkout {
namespace {

namespace asio = boost::asio;
namespace http = boost::beast::http;
using Tcp = asio::ip::tcp;

constexpr unsigned http_1_1 = 11;

void answer_one(Tcp::socket socket, const std::function<Response(const Request&)>& answer) try {
  boost::beast::flat_buffer buffer;
  http::request<http::string_body> request;
  http::read(socket, buffer, request);
  const Response response =
      answer({std::string{request.target()}, std::string{request["Idempotency-Key"]}, request.body()});
  http::response<http::string_body> reply{static_cast<http::status>(response.status), http_1_1,
                                          response.body};
  reply.prepare_payload();
  http::write(socket, reply);
} catch (const boost::system::system_error&) {
  // The caller has gone. It will ask again.
}

}  // namespace

std::string post(unsigned short port, const Request& request) {
  asio::io_context loop;
  Tcp::socket socket{loop};
  socket.connect({asio::ip::address_v4::loopback(), port});
  http::request<http::string_body> message{http::verb::post, request.path, http_1_1, request.body};
  message.set(http::field::host, "localhost");
  message.set("Idempotency-Key", request.key);
  message.prepare_payload();
  http::write(socket, message);

  socket.async_wait(Tcp::socket::wait_read, [](const boost::system::error_code& /*error*/) {});
  if (loop.run_for(std::chrono::seconds{5}) == 0) throw std::runtime_error{request.path + " timed out"};
  boost::beast::flat_buffer buffer;
  http::response<http::string_body> reply;
  http::read(socket, buffer, reply);
  if (reply.result() != http::status::ok) throw std::runtime_error{request.path + " failed: " + reply.body()};
  return reply.body();
}

void serve(unsigned short port, const std::function<Response(const Request&)>& answer) {
  asio::io_context loop;
  Tcp::acceptor acceptor{loop, {asio::ip::address_v4::loopback(), port}};
  std::cout << "listening " << acceptor.local_endpoint().port() << std::endl;
  for (;;) std::thread{answer_one, acceptor.accept(), std::cref(answer)}.detach();
}

}  // namespace checkout
