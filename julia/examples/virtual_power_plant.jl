# A virtual power plant sells energy, reserve and capacity, and moves the price of all three.

using JuMP, PriceMakers

hours = 1:3
demand, wind = [90, 150, 210], [70, 40, 10]

# The market without the plant: three rivals at cost, and a shortage price on each product.
market = Model()
rating, cost, reserve_cost = [80, 60, 60], [20, 45, 90], [9, 6, 3]
@variable(market, output[1:3, hours] >= 0)
@variable(market, 0 <= spare[1:3, hours] <= 10)
@variable(market, unserved[hours] >= 0)
@variable(market, spilled[hours] >= 0)
@variable(market, uncovered[hours] >= 0)
@variable(market, 0 <= contracted[1:3] <= 70)
@variable(market, lacking >= 0)
@constraint(market, [g in 1:3, t in hours], output[g, t] + spare[g, t] <= rating[g])
@constraint(market, balance[t in hours], sum(output[:, t]) + unserved[t] - spilled[t] == demand[t])
@constraint(market, margin[t in hours], sum(spare[:, t]) + uncovered[t] >= 25)
@constraint(market, adequacy, sum(contracted) + lacking >= 225)
@objective(
    market,
    Min,
    sum(cost[g] * output[g, t] + reserve_cost[g] * spare[g, t] for g in 1:3, t in hours) +
        sum(300 * unserved[t] + 10 * spilled[t] + 100 * uncovered[t] for t in hours) +
        [85, 100, 115]' * contracted +
        150 * lacking,
)

# The plant: a wind farm and a battery of 30 MW and 60 MWh. Its objective leaves out the revenue.
plant = Model()
@variable(plant, 0 <= generated[t in hours] <= wind[t])
@variable(plant, 0 <= charge[hours] <= 30)
@variable(plant, 0 <= discharge[hours] <= 30)
@variable(plant, 0 <= level[0:3] <= 60)
@variable(plant, reserve[hours] >= 0)
@variable(plant, capacity >= 0)
@expression(plant, energy[t in hours], generated[t] + discharge[t] - charge[t])
@constraint(plant, [t in hours], level[t] == level[t - 1] + 0.9 * charge[t] - discharge[t])
@constraint(plant, level[0] == 20)
@constraint(plant, level[3] >= 20)
@constraint(plant, [t in hours], reserve[t] <= 30 - discharge[t] + charge[t])
@constraint(plant, [t in hours], reserve[t] <= level[t])
@constraint(plant, capacity <= energy[3] + reserve[3])
@objective(plant, Min, 2 * sum(discharge))

# Each sale adds the plant's quantity to a row of the market, and is paid that row's price.
sales = [
    [balance[t] => energy[t] for t in hours]
    [margin[t] => reserve[t] for t in hours]
    adequacy => capacity
]
result = solve(plant, market, sales; gap = 0)

println(result)
for t in hours
    println("hour $t: ", value(result, energy[t]), " MW at ", price(result, balance[t]))
end
println("capacity: ", value(result, capacity), " MW at ", price(result, adequacy))
