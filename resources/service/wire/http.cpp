#include "resources/service/wire/http.hpp"

#include <boost/beast/http/parser.hpp>
#include <boost/beast/http/string_body.hpp>

namespace troth::wire {
namespace {

namespace http = boost::beast::http;

constexpr const char* signature_field = "Troth-Signature";

template <class Parser>
Task<> fill(Parser& parser, std::size_t largest_body, Channel& channel, Patience patience) {
  parser.header_limit(largest_head);
  parser.body_limit(largest_body);
  // The lines between chunks count against neither limit.
  for (std::size_t allowance = 2 * (largest_head + largest_body); !parser.is_done();) {
    boost::beast::error_code error = http::error::need_more;
    if (!channel.received.empty()) {
      const std::size_t used = parser.put(boost::asio::buffer(channel.received), error);
      channel.received.erase(0, used);
      allowance -= std::min(allowance, used);
    }
    if (error == http::error::body_limit || error == http::error::header_limit ||
        (!parser.is_done() && channel.received.size() >= allowance))
      throw BadHttp{413, "the message is too large"};
    if (error && error != http::error::need_more) throw BadHttp{400, "it is not HTTP: " + error.message()};
    if (!error) continue;
    if (Deadline::clock::now() > patience.deadline) throw TooSlow{"it did not answer in time"};
    try {
      co_await channel.receive(patience);
    } catch (const TooSlow&) {
      throw;
    } catch (const std::runtime_error&) {
      // A reply with no length ends with its connection.
      if (!parser.is_header_done() || !parser.need_eof()) throw;
      parser.put_eof(error);
    }
  }
}

std::string tail_of(const std::string& signature, const std::string& body, bool keeps_alive) {
  std::string text =
      "Content-Type: application/json\r\nContent-Length: " + std::to_string(body.size()) + "\r\n";
  if (!signature.empty()) text.append(signature_field).append(": ").append(signature).append("\r\n");
  return text.append(keeps_alive ? "\r\n" : "Connection: close\r\n\r\n").append(body);
}

}  // namespace

Task<HttpRequest> read_http_request(Channel& channel, Patience patience) {
  http::request_parser<http::string_body> parser;
  co_await fill(parser, largest_request, channel, patience);
  http::request<http::string_body>& message = parser.get();
  co_return HttpRequest{message.method() == http::verb::post, std::string{message.target()},
                        std::string{message[signature_field]}, std::move(message.body()),
                        parser.keep_alive()};
}

Task<HttpReply> read_http_reply(Channel& channel, Patience patience) {
  for (;;) {
    http::response_parser<http::string_body> parser;
    co_await fill(parser, largest_reply, channel, patience);
    http::response<http::string_body>& message = parser.get();
    if (message.result_int() / 100 == 1) continue;  // A proxy's interim one.
    co_return HttpReply{message.result_int(), std::string{message[signature_field]},
                        std::move(message.body()), parser.keep_alive()};
  }
}

std::string text_of(const HttpRequest& request, const std::string& host) {
  return "POST " + request.target + " HTTP/1.1\r\nHost: " + host + "\r\n" +
         tail_of(request.signature, request.body, request.keeps_alive);
}

std::string text_of(const HttpReply& reply) {
  const std::string reason{http::obsolete_reason(http::int_to_status(reply.status))};
  return "HTTP/1.1 " + std::to_string(reply.status) + " " + reason + "\r\n" +
         tail_of(reply.signature, reply.body, reply.keeps_alive);
}

std::string signed_part(const HttpReply& reply, std::string_view request_signature) {
  return std::string{request_signature} + "\n" + std::to_string(reply.status) + "\n" + reply.body;
}

std::string signed_part(std::string_view action, std::string_view body) {
  return std::string{action}.append("\n").append(body);
}

}  // namespace troth::wire
