openapi: 3.1.0
info:
  title: vsmgw
  version: "1"
  description: >-
    The HTTPS APIs of a gateway host (tag han) and of the concentrator (tag wan), and what a
    recipient must accept (webhooks). x-roles lists who may call an operation. Times are UTC, and
    quantities are exact decimals as text. Answers may gain keys. Paths under /v1/ are internal.
servers:
  - {url: "https://127.0.0.1:8884", description: "A host's HAN listener, on base_port + 1"}
  - {url: "https://127.0.0.1:8886", description: "The concentrator, on base_port + 3"}
security: [{certificate: []}, {login: []}]

paths:
  /api/login:
    post:
      tags: [han]
      x-roles: [anyone]
      security: []
      summary: Sets the login cookie, for 12 hours.
      requestBody:
        content:
          application/json:
            schema:
              type: object
              required: [gateway, password]
              properties: {gateway: &text {type: string}, password: *text}
      responses:
        "200":
          description: Logged in
          content: {application/json: {schema: {type: object, required: [gateway], properties: {gateway: *text}}}}
        default: &error {$ref: "#/components/responses/Error"}
  /api/logout:
    post:
      tags: [han]
      x-roles: [anyone]
      security: []
      summary: Ends the cookie's login.
      responses:
        "200": &empty {description: Done, content: {application/json: {schema: {type: object}}}}
        default: *error
  /api/readings:
    get:
      tags: [han, wan]
      x-roles: [consumer, headend]
      summary: On the HAN a household's readings, by time. On the WAN all, by meter and time.
      parameters:
        - &from {name: from, in: query, schema: *text, description: "ISO 8601, included"}
        - &to {name: to, in: query, schema: *text, description: "ISO 8601, not included"}
        - {name: limit, in: query, schema: {type: integer, minimum: 1, maximum: 10000, default: 1000}}
        - {name: after, in: query, schema: *text, description: Opaque; follow next.}
        - {name: meter, in: query, schema: {type: array, items: *text}, description: WAN only}
        - &gateway {name: gateway, in: query, schema: *text, description: WAN only}
      responses:
        "200":
          description: A page
          content:
            application/json:
              schema:
                type: object
                required: [readings, next]
                properties:
                  readings: {type: array, items: {$ref: "#/components/schemas/Reading"}}
                  next: &maybe_text {type: [string, "null"]}
        default: *error
  /api/readings.csv:
    get:
      tags: [han]
      x-roles: [consumer]
      summary: The household's readings, in the CSV of the export.
      parameters: [*from, *to, {name: decimal_comma, in: query, schema: &flag {type: boolean}}]
      responses:
        "200": {description: A download, content: {text/csv: {schema: *text}}}
        default: *error
  /api/household:
    get:
      tags: [han]
      x-roles: [consumer]
      summary: The household's meters, devices and profiles.
      responses:
        "200":
          description: The gateway
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/Gateway"
                required: [tenancy, erased_before]
                properties:
                  erased_before: {type: [string, "null"], description: "Up to when data of the caller's time has been erased"}
                  tenancy:
                    type: object
                    description: The caller's time. No route of a consumer shows anything from outside it.
                    required: [tenant, from, to]
                    properties:
                      tenant: {type: integer}
                      from: {type: [string, "null"]}
                      to: {type: [string, "null"]}
        default: *error
  /api/power:
    get:
      tags: [han]
      x-roles: [consumer]
      summary: The latest power, and its curve over up to 15 minutes. Feed-in is negative.
      parameters: [&meter {name: meter, in: query, schema: *text, description: By default the first}]
      responses:
        "200":
          description: Null without a recent reading
          content:
            application/json:
              schema:
                type: object
                required: [meter, time, power_w, curve]
                properties:
                  meter: *text
                  time: &maybe_time {type: [string, "null"], pattern: '^\d{4}-\d\d-\d\dT[\d:.]+Z$'}
                  power_w: &maybe_decimal {type: [string, "null"], pattern: '^-?\d+(\.\d+)?$'}
                  curve:
                    type: array
                    items:
                      type: object
                      required: [time, power_w]
                      properties:
                        time: &time {type: string, pattern: '^\d{4}-\d\d-\d\dT[\d:.]+Z$'}
                        power_w: &decimal {type: string, pattern: '^-?\d+(\.\d+)?$'}
        default: *error
  /api/counters:
    get:
      tags: [han]
      x-roles: [consumer]
      summary: The latest plausible value of each meter's main counters, of its feed-in (1-0:2.8.0), and of the sub-meters on its P1 port.
      responses:
        "200":
          description: A meter that has sent no counter has no entry.
          content:
            application/json:
              schema:
                type: object
                required: [counters]
                properties:
                  counters:
                    type: array
                    items:
                      type: object
                      required: [meter, obis, medium, unit, time, value, has_chart, curve]
                      properties:
                        meter: *text
                        obis: *text
                        medium: {enum: [electricity, heat, cooling, gas, water, hot_water, allocator]}
                        unit: {type: [string, "null"]}
                        time: *time
                        value: *decimal
                        has_chart: {type: boolean, description: Whether /api/consumption takes this code}
                        curve:
                          type: array
                          description: Over up to 15 minutes
                          items: {type: object, required: [time, value], properties: {time: *time, value: *decimal}}
        default: *error
  /api/consumption:
    get:
      tags: [han, wan]
      x-roles: [consumer, headend]
      summary: On the HAN a household's chart of a day, month or year. On the WAN the rows of `vsmgw consumption`, in pages.
      parameters:
        - {name: meter, in: query, schema: *text, description: "On the HAN by default the first. On the WAN a filter, which may be repeated."}
        - {name: span, in: query, schema: &span {enum: [day, month, year]}, description: HAN only}
        - {name: date, in: query, schema: {type: string, format: date}, description: "HAN only. By default today."}
        - {name: obis, in: query, schema: *text, description: "On the HAN the counter that `used` is of, by default the meter's first. On the WAN a filter, which may be repeated."}
        - name: bars
          in: query
          schema: {enum: [fixed, fitted]}
          description: HAN only. With fitted, a day has hours unless the counter is electricity's and comes more often.
        - {name: from, in: query, schema: *text, description: "WAN only, and required there. ISO 8601; without an offset, local time."}
        - {name: to, in: query, schema: *text, description: "As `from`, but not included"}
        - {name: by, in: query, schema: {enum: [15m, hour, day, month], default: day}, description: WAN only}
        - {name: gateway, in: query, schema: {type: array, items: *text}, description: WAN only}
        - {name: medium, in: query, schema: {type: array, items: *text}, description: WAN only}
        - {name: kwh, in: query, schema: *flag, description: "WAN only. kWh in place of Wh."}
        - {name: max_gap_s, in: query, schema: {type: integer}, description: "WAN only. As `--max-gap`."}
        - {name: max_error, in: query, schema: {type: number, default: 0.1}, description: "WAN only. As `--max-error`, in percent."}
        - {name: limit, in: query, schema: {type: integer, minimum: 1, maximum: 10000, default: 1000}, description: WAN only}
        - {name: after, in: query, schema: *text, description: "WAN only. Opaque; follow next."}
      responses:
        "200":
          description: A bar without readings is null. A gap across bars counts in the totals alone.
          content:
            application/json:
              schema:
                oneOf:
                  - type: object
                    required: [meter, span, date, imported_wh, exported_wh, bars, obis, unit, used, exact, gaps]
                    properties:
                      meter: *text
                      span: *span
                      date: *text
                      imported_wh: *maybe_decimal
                      exported_wh: *maybe_decimal
                      obis: *text
                      unit: {type: [string, "null"]}
                      used: *maybe_decimal
                      exact: &exact {type: boolean, description: "Whether `used` lacks nothing, and rests on readings within 9 s of its edges"}
                      bars:
                        type: array
                        items:
                          type: object
                          required: [from, to, imported_wh, exported_wh, used, exact]
                          properties:
                            {from: *time, to: *time, imported_wh: *maybe_decimal, exported_wh: *maybe_decimal, used: *maybe_decimal, exact: *exact}
                      gaps:
                        type: array
                        description: The use in each gap across bars. One across the span's start or end is not in the total.
                        items: {type: object, required: [from, to, used], properties: {from: *time, to: *time, used: *decimal}}
                  - type: object
                    description: On the WAN. A page may have fewer rows than its limit, or none; only a null `next` ends them.
                    required: [rows, next]
                    properties:
                      rows: {type: array, items: {$ref: "#/components/schemas/ConsumptionRow"}}
                      next: *maybe_text
        default: *error
  /api/costs:
    get:
      tags: [han]
      x-roles: [consumer]
      summary: The use and cost of each counter of /api/counters, in the tenant's latest month and the one before.
      description: For information. Unlike a bill, it spreads the use between two readings evenly, however far apart they are.
      responses:
        "200":
          description: Money is not rounded, and what is unknown is null.
          content:
            application/json:
              schema:
                type: object
                required: [counters]
                properties:
                  counters:
                    type: array
                    items:
                      type: object
                      required: [meter, obis, unit, months]
                      properties:
                        meter: *text
                        obis: *text
                        unit: *maybe_text
                        months:
                          type: array
                          description: The latest first, each cut to the tenancy
                          items:
                            type: object
                            required: [from, to, running, used, quality, unknown_s, registers, without_rate, standing_charge, cost, currency, tariff_quality]
                            properties:
                              from: *time
                              to: *time
                              running: *flag
                              used: *maybe_decimal
                              quality: {enum: [measured, interpolated, incomplete, missing]}
                              unknown_s: {type: integer, description: For how long the use is unknown}
                              registers:
                                type: array
                                items:
                                  type: object
                                  required: [number, name, used, price, per, kwh_per_m3, cost]
                                  properties:
                                    {number: {type: integer}, name: *maybe_text, used: *decimal, price: *maybe_decimal, per: *text, kwh_per_m3: *maybe_decimal, cost: *maybe_decimal}
                              without_rate: {type: [string, "null"], description: "The use that is in no register, for want of a tariff or a price"}
                              standing_charge: *maybe_decimal
                              cost: {type: [string, "null"], description: With the standing charge}
                              currency: *maybe_text
                              tariff_quality: {enum: [measured, interpolated, incomplete, missing], description: Of the registers and the cost}
        default: *error
  /api/tariffs:
    get:
      tags: [han]
      x-roles: [consumer]
      summary: The registers of each TAF2 profile, for the running period and the one before.
      responses:
        "200":
          description: Up to the last quarter-hour
          content:
            application/json:
              schema:
                type: object
                required: [tariffs]
                properties:
                  tariffs:
                    type: array
                    items:
                      type: object
                      required: [profile, from, to, running, meters]
                      properties:
                        profile: *text
                        from: *time
                        to: *time
                        running: *flag
                        meters: &meters {type: array, items: {$ref: "#/components/schemas/MeterResult"}}
        default: *error
  /api/prices:
    get:
      tags: [han]
      x-roles: [consumer, device]
      summary: Each counter's registers and prices over time. By default today and tomorrow, and at most 35 days.
      parameters: [*from, *to]
      responses:
        "200":
          description: Neighbouring quarter-hours with the same rate are one entry. A time without a TAF2 profile has none.
          content:
            application/json:
              schema:
                type: object
                required: [tariffs]
                properties:
                  tariffs:
                    type: array
                    items:
                      type: object
                      required: [meter, obis, prices]
                      properties:
                        meter: *text
                        obis: *text
                        prices:
                          type: array
                          items:
                            type: object
                            required: [from, to, register, name, price, currency, per, kwh_per_m3, standing_charge]
                            properties:
                              from: *time
                              to: *time
                              register: {type: integer}
                              name: {type: [string, "null"]}
                              price: {type: [string, "null"], description: In the currency for each `per`. Null while it is unknown.}
                              currency: {type: [string, "null"]}
                              per: {enum: [kWh, MWh, GJ, m3, unit, null]}
                              kwh_per_m3: {type: [string, "null"]}
                              standing_charge:
                                type: [object, "null"]
                                required: [amount, per]
                                properties: {amount: *text, per: {enum: [day, month, year]}}
        default: *error
  /api/day-starts:
    get:
      tags: [han]
      x-roles: [consumer]
      summary: The counters at the start of the last 42 local days (TAF6).
      responses:
        "200":
          description: By meter
          content: {application/json: {schema: {type: object, required: [meters], properties: {meters: *meters}}}}
        default: *error
  /api/recipients:
    get:
      tags: [han]
      x-roles: [consumer]
      summary: Who received what in the last 92 days, with an entry for each UTC day.
      responses:
        "200":
          description: The latest first
          content:
            application/json:
              schema:
                type: object
                required: [deliveries]
                properties:
                  deliveries:
                    type: array
                    items:
                      type: object
                      required: [recipient, what, first, last, count]
                      properties: {recipient: *text, what: *text, first: *time, last: *time, count: &whole {type: integer}}
        default: *error
  /api/log:
    get:
      tags: [han]
      x-roles: [consumer]
      summary: The consumer log.
      parameters: [&after {name: after, in: query, schema: *whole, description: Only higher numbers}]
      responses:
        "200": &log
          description: The oldest first
          content:
            application/json:
              schema:
                type: object
                required: [lines]
                properties:
                  lines:
                    type: array
                    items:
                      type: object
                      required: [number, time, event, detail]
                      properties: {number: *whole, time: *time, event: *text, detail: *text}
        default: *error

  /api/gateways:
    get:
      tags: [han]
      x-roles: [technician]
      summary: The gateways on this host that the technician may see.
      responses:
        "200":
          description: Their ids
          content:
            application/json:
              schema: {type: object, required: [gateways], properties: {gateways: &texts {type: array, items: *text}}}
        default: *error
  /api/gateways/{gateway}:
    get:
      tags: [han]
      x-roles: [technician]
      summary: A gateway's configuration and connections.
      parameters: [&named {name: gateway, in: path, required: true, schema: *text}]
      responses:
        "200":
          description: The gateway
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/Gateway"
                required: [host, configuration, wan_problems]
                properties: {host: *text, configuration: *text, wan_problems: *texts}
        default: *error
  /api/gateways/{gateway}/log:
    get:
      tags: [han]
      x-roles: [technician]
      summary: The system log.
      parameters: [*named, *after]
      responses: {"200": *log, default: *error}

  /api/device:
    get:
      tags: [han]
      x-roles: [device]
      summary: The setting in force. Null means that the device runs freely.
      parameters:
        - {name: known, in: query, schema: *text, description: "The id that the device has, or nothing"}
        - {name: wait_s, in: query, schema: *whole, description: Wait up to 60 s for another than that.}
      responses:
        "200":
          description: The device itself must end it at `until`.
          content:
            application/json:
              schema: {type: object, required: [command], properties: {command: &setting {$ref: "#/components/schemas/Setting"}}}
        default: *error
    post:
      tags: [han]
      x-roles: [device]
      summary: Confirms or refuses a command. 409 means that it has expired or was replaced.
      requestBody:
        content:
          application/json:
            schema:
              type: object
              required: [id, applied]
              properties: {id: *text, applied: *flag, detail: {type: string, maxLength: 200}}
      responses: {"200": *empty, default: *error}

  /api/commands:
    post:
      tags: [wan]
      x-roles: [admin, controller]
      summary: Files signed commands, all or none. Filing one again changes nothing.
      requestBody:
        content:
          application/json:
            schema:
              type: object
              required: [commands]
              properties:
                commands:
                  type: array
                  maxItems: 100
                  items:
                    type: object
                    required: [command, signature]
                    properties:
                      command:
                        type: string
                        contentMediaType: application/json
                        contentSchema: {$ref: "#/components/schemas/Command"}
                      signature:
                        type: string
                        contentEncoding: base64
                        description: ECDSA with SHA-256 in DER, of "vsmgw-command-1", a line feed and the command
      responses:
        "200":
          description: As filed
          content:
            application/json:
              schema:
                type: object
                required: [commands]
                properties: {commands: &filed {type: array, items: {$ref: "#/components/schemas/Filed"}}}
        default: *error
    get:
      tags: [wan]
      x-roles: [admin, controller]
      summary: Commands with their state. A controller sees its own.
      parameters: [*after, *gateway]
      responses:
        "200":
          description: A page
          content:
            application/json:
              schema: {type: object, required: [commands, next], properties: {commands: *filed, next: *maybe_text}}
        default: *error
  /api/commands/{id}:
    get:
      tags: [wan]
      x-roles: [admin, controller]
      summary: One command, with what it fetched.
      parameters: [{name: id, in: path, required: true, schema: *text}]
      responses:
        "200":
          description: "`data` has `readings` or `lines` with `more`, or `meters`."
          content:
            application/json:
              schema: {$ref: "#/components/schemas/Filed", required: [data], properties: {data: {type: [object, "null"]}}}
        default: *error
  /api/revisions:
    get:
      tags: [wan]
      x-roles: [admin]
      summary: The highest configuration revision that was filed for each gateway.
      responses:
        "200":
          description: By gateway
          content:
            application/json:
              schema: {type: object, required: [revisions], properties: {revisions: {type: object, additionalProperties: *whole}}}
        default: *error
  /api/acknowledge:
    post:
      tags: [wan]
      x-roles: [admin]
      summary: Ends the alarms about lost data and copied hosts.
      responses:
        "200":
          description: What they said
          content:
            application/json:
              schema: {type: object, required: [acknowledged], properties: {acknowledged: {type: array, items: {type: string}}}}
        default: *error
  /api/results:
    get:
      tags: [wan]
      x-roles: [headend]
      summary: Every revision of the results that were sent to the concentrator, as they arrived.
      parameters: [*after, *gateway]
      responses:
        "200":
          description: Give `position` as `after` to get later ones.
          content:
            application/json:
              schema:
                type: object
                required: [results, position, next]
                properties:
                  results: {type: array, items: {$ref: "#/components/schemas/Result"}}
                  position: *whole
                  next: *maybe_text
        default: *error

webhooks:
  results:
    post:
      summary: What a recipient's URL gets, at least once. Keep each (id, revision) once.
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/Parcel"}}}
      responses: {2XX: {description: Stored. Anything else is tried again.}}
  headend:
    post:
      summary: What the head end's URL gets, at least once, with Content-Encoding gzip.
      parameters: [{name: Idempotency-Key, in: header, required: true, schema: *text}]
      requestBody:
        content: {application/x-ndjson: {schema: {$ref: "#/components/schemas/Reading"}}}
      responses: {2XX: {description: Stored. Anything else is tried again.}}

components:
  securitySchemes:
    certificate: {type: mutualTLS, description: A certificate of the site's CA. Its OU is the role.}
    login: {type: apiKey, in: cookie, name: __Host-vsmgw, description: For the consumer role alone.}
  responses:
    Error:
      description: >-
        400 bad input, 401 no identity, 403 another role or household, 404 unknown, 409 a conflict,
        413 too large, 415 not plain JSON, 429 too many, 503 failing storage.
      content: {application/json: {schema: {type: object, required: [error], properties: {error: *text}}}}
  schemas:
    Values:
      type: object
      description: By OBIS code
      additionalProperties:
        type: object
        required: [value, unit]
        properties:
          value: *decimal
          unit: *maybe_text
          time: *time
          quality: {enum: [measured, interpolated], description: Only in the result of a profile that interpolates.}
    ConsumptionRow:
      type: object
      description: One counter of one meter in one period. guides/deploy/consumption.md explains each key.
      required: [gateway, meter, obis, from, to, value, unit, quality, local_from, local_to, medium, label, tenant, register,
        price, price_per, cost, standing_charge, currency, note]
      properties:
        gateway: *text
        meter: *text
        obis: *text
        from: *time
        to: *time
        value: *maybe_decimal
        unit: *maybe_text
        quality: {enum: [measured, interpolated, incomplete, missing]}
        local_from: *text
        local_to: *text
        medium: *maybe_text
        label: *maybe_text
        tenant: {type: integer}
        register: *maybe_text
        price: *maybe_decimal
        price_per: *maybe_text
        cost: *maybe_decimal
        standing_charge: *maybe_decimal
        currency: *maybe_text
        note: *maybe_text
    Reading:
      type: object
      required: [gateway, meter, time, status, values]
      properties:
        gateway: *text
        meter: *text
        time: *time
        status: *text
        implausible: {type: array, items: *text, description: The codes that the status is about. Without it the status is about all.}
        serial: *text
        sub_serials: {type: object, additionalProperties: *text, description: By OBIS code the serial number of the sub-meter that a value is from}
        values: &values {$ref: "#/components/schemas/Values"}
    Setting:
      type: [object, "null"]
      required: [id, setting, limit_w, until, issuer, confirmed]
      properties:
        id: *text
        setting: &settings {enum: ["on", "off", limit]}
        limit_w: &maybe_whole {type: [integer, "null"]}
        until: *time
        issuer: *text
        confirmed: *flag
    Gateway:
      type: object
      required: [gateway, timezone, revision, forward_all, profiles, meters, devices]
      properties:
        gateway: *text
        timezone: *text
        revision: *whole
        forward_all: *flag
        profiles:
          type: array
          items:
            type: object
            required: [name, taf, recipient, pseudonym, obis, period, since, until]
            properties:
              {name: *text, taf: *whole, recipient: *text, pseudonym: *flag, obis: *texts, period: *text, since: *time, until: *maybe_time}
        meters:
          type: array
          items:
            type: object
            required: [id, revoked, connected, last_seen]
            properties:
              id: *text
              revoked: *flag
              connected: *flag
              last_seen: *maybe_time
              medium: {type: [string, "null"], description: "For a consumer, what the operator says that it measures"}
              label: {type: [string, "null"], description: "For a consumer, the operator's words for it"}
        devices:
          type: array
          items: {type: object, required: [id, command], properties: {id: *text, command: *setting}}
    MeterResult:
      type: object
      description: TAF2 has counters, and the others have readings.
      required: [meter]
      properties:
        meter: *text
        readings: &result_readings
          type: array
          items:
            type: object
            required: [time, status, values]
            properties:
              time: *time
              status: {enum: [ok, missing, late, interpolated]}
              quality: {enum: [measured, interpolated, missing], description: Only for a profile that interpolates.}
              serial: *text
              values: *values
        gaps: &breaks
          type: array
          description: For TAF1 and TAF7, if there are any. Across each, the difference of a counter's values is no energy.
          items:
            type: object
            required: [from, to, cause, obis]
            properties: {from: *time, to: *time, cause: {enum: [meter_changed]}, register: {type: "null"}, obis: *text}
        counters: &registers
          type: object
          additionalProperties:
            type: object
            required: [unit, registers, gaps]
            properties:
              unit: *maybe_text
              registers: {type: object, required: ["0", "63"], additionalProperties: {oneOf: [*decimal, {type: "null"}]}}
              gaps:
                type: array
                items:
                  type: object
                  required: [from, to, cause, register]
                  properties: {from: *time, to: *time, cause: {enum: [missing, meter_changed]}, register: *maybe_whole}
              quality:
                type: object
                description: By register, for a profile that interpolates.
                additionalProperties: {enum: [measured, interpolated, incomplete, missing]}
              names: {type: object, description: By register., additionalProperties: *text}
              cost:
                type: object
                description: For a profile with prices. Only the total is rounded.
                required: [currency, per, prices, registers, standing_charge, unpriced, total, complete]
                properties:
                  currency: *text
                  per: {enum: [kWh, MWh, GJ, m3, unit]}
                  prices: {type: object, description: By register. Null for a series., additionalProperties: *maybe_text}
                  registers: {type: object, description: What the energy that has a price costs., additionalProperties: *maybe_text}
                  standing_charge: *maybe_text
                  unpriced: {type: [string, "null"], description: "The energy that has no price, in the counter's unit."}
                  total: *maybe_text
                  complete: {type: boolean, description: False if any energy is unknown or has no price.}
        late:
          type: object
          description: Only if counters were read 9 to 65 s after a quarter-hour. It has what the rule gives with those too.
          properties: {readings: *result_readings, gaps: *breaks, counters: *registers}
        swaps:
          type: array
          description: The swaps that were entered for this period, if any. TAF2 has counted the use across each.
          items:
            type: object
            required: [time, old_serial, new_serial, closing, opening]
            properties: {time: *time, old_serial: *maybe_text, new_serial: *maybe_text, closing: *values, opening: *values}
    Result:
      type: object
      description: It has gateway and profile, or else a pseudonym.
      required: [version, id, revision, taf, from, to, meters]
      properties:
        version: {const: 1}
        id: *text
        revision: *whole
        gateway: *text
        profile: *text
        pseudonym: *text
        taf: {enum: [1, 2, 7, 9, 10, 14]}
        from: *time
        to: *time
        meters: *meters
    Parcel:
      type: object
      required: [results]
      properties:
        results:
          type: array
          items:
            type: object
            required: [result]
            properties:
              result: {type: string, contentMediaType: application/json, contentSchema: {$ref: "#/components/schemas/Result"}}
              signature:
                type: string
                contentEncoding: base64
                description: ECDSA with SHA-256 in DER, of "vsmgw-result-1", a line feed and the result
              certificate: {type: string, description: "The gateway's, as PEM"}
    Command:
      type: object
      description: Its times are microseconds since 1970.
      required: [version, id, site, gateway, issuer, issued_us, expires_us, action]
      properties:
        version: {const: 1}
        id: {type: string, pattern: "^[A-Za-z0-9-]{8,64}$"}
        site: {type: string, description: The last word of the CA's name}
        gateway: *text
        issuer: *text
        issued_us: *whole
        expires_us: *whole
        action:
          oneOf:
            - {required: [type, revision, text], properties: {type: {const: configure}, revision: *whole, text: *text}}
            - {required: [type, from_us, to_us], properties: {type: {const: readings}, from_us: *whole, to_us: *whole}}
            - {required: [type], properties: {type: {const: day_starts}}}
            - {required: [type, book], properties: {type: {const: log}, book: {enum: [system, calibration]}, after: *whole}}
            - required: [type, device, setting, until_us]
              properties: {type: {const: control}, device: *text, setting: *settings, until_us: *whole, limit_w: *maybe_whole}
    Filed:
      type: object
      required: [number, id, gateway, issuer, kind, state, detail, updated, expires]
      properties:
        number: *whole
        id: *text
        gateway: *text
        issuer: *text
        kind: {enum: [configure, readings, day_starts, log, control]}
        state: {enum: [queued, waiting, done, refused, expired, superseded]}
        detail: *text
        updated: *time
        expires: *time
